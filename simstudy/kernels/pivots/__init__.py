"""Generalised pivots."""
