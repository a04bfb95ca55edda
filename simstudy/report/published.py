"""Sets published figures beside ours."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from simstudy.performance.measures import SHARES
from simstudy.results.stored import StoredResults

AGREEMENT = 3  # standard errors
_KEYS = ["scenario", "config", "method", "estimand", "level", "measure"]


def comparison(stored: StoredResults) -> pd.DataFrame:
    """Each published figure with our `value`, and their difference in standard errors, `z`.

    The published figure is taken to have our variance per replicate. For a share, that variance
    comes from both sides pooled.
    """
    published = stored.read("published")
    wanted = [(key, "in", list(set(published[key]))) for key in ("method", "measure")]
    ours = stored.read("performance", filters=wanted if len(published) else pc.scalar(False))
    both = published.merge(ours, on=_KEYS, how="left")
    n, theirs = both["n"], both["replicates"]
    pooled = (n * both["value"] + theirs * both["published"]) / (n + theirs)
    variance = (n * both["mcse"] ** 2).mask(both["measure"].isin(SHARES), pooled * (1 - pooled))
    difference = both["value"] - both["published"]
    z = difference / np.sqrt(variance.clip(lower=0) * (1 / n + 1 / theirs))
    return both.assign(z=z.mask(difference == 0, 0.0))[[*_KEYS, "published", "value", "mcse", "z"]]
