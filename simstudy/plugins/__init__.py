"""Loading, checking, identity and shipping of users' code."""
