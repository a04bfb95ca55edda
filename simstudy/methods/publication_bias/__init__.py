"""Corrections for publication bias, and tests of it."""
