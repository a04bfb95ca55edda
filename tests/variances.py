"""Variances as the bootstrap's kernels take them."""

import numpy as np


def in_one_piece(v, *others):
    """The variances with a second part of zero, then their df or the like for both parts."""
    return np.stack([v, np.zeros_like(v)], axis=-1), *(np.stack([a, a], axis=-1) for a in others)
