"""Several effects from each study."""
