"""Likelihoods of trials that were selected by their p-values."""
