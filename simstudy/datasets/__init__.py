"""A user's own data set: read it, fit it, and simulate at its design."""
