"""Likelihoods of the binomial-normal model."""
