"""Generalised inference in the random-effects model."""
