"""Estimators of the between-study variance, and intervals for it."""
