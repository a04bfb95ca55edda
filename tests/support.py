"""Short cuts that many tests share."""

import textwrap
from pathlib import Path

import numpy as np

from simstudy.core import streams
from simstudy.core.data import Data, with_keys
from simstudy.core.parameters import Configuration
from simstudy.design.forms import parse_value
from simstudy.models.inputs import parameters_of
from simstudy.plugins.loading import load_catalogue
from simstudy.simulation.evaluate import Evaluator
from simstudy.simulation.simulate import simulate

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
BCG = ROOT / "designs" / "bcg.csv"


def batch(y, v, moderators=None, *, seed=0, **others):
    """Data as batched methods see them, from arrays (k,) or (n, k)."""
    y = np.atleast_2d(np.asarray(y, dtype=float))
    n, k = y.shape
    x = np.ones((k, 1)) if moderators is None else np.column_stack([np.ones(k), moderators])
    for name in ("size", "df"):
        if name in others:
            others[name] = np.broadcast_to(np.asarray(others[name], dtype=float), (n, k))
    v = np.broadcast_to(np.asarray(v, dtype=float), (n, k))
    data = Data(y, v, np.broadcast_to(x, (n, *x.shape)), **others)
    return with_keys(data, streams.replicate_keys(n, "test", seed))


def sample(model, replicates, *, seed=0, **parameters):
    """Replicates of a registered model, with parameters as in a study file: .data and .truth."""
    part = load_catalogue()[0].models()[model]
    values = {key: parse_value(key, parameters_of(part)[key], v) for key, v in parameters.items()}
    configuration = Configuration("test", 0, model, values, streams.key("test", seed))
    return simulate(part, configuration, 0, slice(None), block_size=replicates)


def outcome(method, data, *, levels=(0.95,), draws=1000, **options):
    """A registered method on a batch: .estimates, and .errors and .warnings by replicate."""
    catalogue = load_catalogue()[0]
    if options:
        catalogue.add_variant("variant", method, options)
    return Evaluator(data, levels, draws).run(catalogue.methods()["variant" if options else method])


def estimates(method, data, **keywords):
    """As `outcome`, where no replicate may fail."""
    found = outcome(method, data, **keywords)
    assert not found.errors, next(iter(found.errors.values()))
    return found.estimates


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return path


def executable(path, body):
    write(path, f"#!/bin/sh\n{body}\n").chmod(0o755)
    return path
