"""The public functions and classes, which `simstudy` itself hands out."""
