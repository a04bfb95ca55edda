"""Inference on a mean that all trials share."""
