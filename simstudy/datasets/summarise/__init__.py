"""Makes a results folder from estimates that were simulated elsewhere."""
