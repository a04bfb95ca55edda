"""Plan, dispatch, store, publish."""
