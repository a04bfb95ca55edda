"""Dask back ends: this machine, a batch queue, or a scheduler that already runs."""
