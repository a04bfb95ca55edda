"""Simulates at a data set's own design."""
