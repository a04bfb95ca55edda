"""Inference on fixed, unequal effects."""
