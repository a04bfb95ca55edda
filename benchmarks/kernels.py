"""How the kernels scale, whether they are vectorised, and the hypercubes."""

import re
import time

import numba
import numpy as np
from scipy.spatial.distance import pdist

from benchmarks.meters import method_runner, side_by_side, thesis_like
from simstudy.design.hypercube import maximin_hypercube
from simstudy.kernels.pivots import regression

METHODS = ["he+kh", "dl+kh", "sj+kh", "mp+kh", "ml+kh", "reml+kh", "q-profile", "gen", "gen-adj"]
SIZES = {
    "k = 13, p = 2, 1,000 draws, 50 replicates": (50, 13, 2, 1000),
    "10 times k": (50, 130, 2, 1000),
    "10 times the draws": (50, 13, 2, 10_000),
    "10 times the replicates": (500, 13, 2, 1000),
    **{f"p = {p}": (50, 13, p, 1000) for p in (1, 3, 4, 5, 6)},
}


def packed_share():
    """Of the pivot kernel's floating-point instructions. The rest run once for a replicate."""
    fresh = numba.njit(
        regression._draw.py_func, error_model="numpy"
    )  # a cached one has no assembly
    fresh.compile(regression._draw.signatures[0])
    (assembly,) = fresh.inspect_asm().values()
    kinds = re.findall(r"\bv?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d+)([ps])d\b", assembly)
    return f"{kinds.count('p'):,} packed, {kinds.count('s'):,} scalar" if kinds else "x86 only"


def measure(_):
    runners = [method_runner(thesis_like(*size[:3]), METHODS, size[3]) for size in SIZES.values()]
    base, *others = side_by_side(*runners)
    first, *names = SIZES
    yield first, f"{base * 1e3:.1f} ms"
    for name, seconds in zip(names, others, strict=True):
        yield name, f"{seconds / base:.2f} times as long"
    yield "arithmetic instructions in the pivot kernel", packed_share()
    maximin_hypercube(10, 2, np.random.default_rng(0))
    for axes in (8, 14):
        began = time.perf_counter()
        cubes = [maximin_hypercube(150, axes, np.random.default_rng(seed)) for seed in range(5)]
        seconds, least = (time.perf_counter() - began) / 5, min(pdist(c).min() for c in cubes)
        yield f"150 points on {axes} axes", f"{seconds:.2f} s; worst distance of five {least:.3f}"
