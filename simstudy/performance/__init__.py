"""A performance measure, from its sums to its Monte Carlo error."""
