"""What a plugin is written with. The built-ins come first, so that a name in use is noticed."""

import simstudy.methods
import simstudy.models  # noqa: F401
from simstudy.core.data import Arms, Data, Fit, seeds, shared
from simstudy.core.decorators import heterogeneity, interval, measure, method, model
from simstudy.core.outcome import Estimate
from simstudy.core.parameters import Parameter
from simstudy.core.ragged import Ragged
from simstudy.methods.fitting import weighted_fit
from simstudy.simulation.applying import apply, pivots

__all__ = [
    "Arms",
    "Data",
    "Estimate",
    "Fit",
    "Parameter",
    "Ragged",
    "apply",
    "heterogeneity",
    "interval",
    "measure",
    "method",
    "model",
    "pivots",
    "seeds",
    "shared",
    "weighted_fit",
]
