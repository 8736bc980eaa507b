"""The built-in losses.

Each loss is an nn.Module that stores its data as buffers, so `loss.to(device)` moves the data and
the computation to that device.
"""

from .base import EstimatingEquation
from .binary import Exponential, Logistic, Probit
from .binomial import Binomial
from .counts import PanelCount, Poisson
from .cox import Cox
from .criterion import Criterion
from .graphical import GaussianGraphical
from .kernel import KernelLogistic
from .least_squares import LeastSquares
from .module import ModuleLoss
from .multinomial import Multinomial
from .piecewise import Hinge, Huber, Quantile, SquaredHinge
from .quasi import Gamma, NegativeBinomial, Quasi, Tweedie
from .spline import Spline

__all__ = [
    "Binomial",
    "Cox",
    "Criterion",
    "EstimatingEquation",
    "Exponential",
    "Gamma",
    "GaussianGraphical",
    "Hinge",
    "Huber",
    "KernelLogistic",
    "LeastSquares",
    "Logistic",
    "ModuleLoss",
    "Multinomial",
    "NegativeBinomial",
    "PanelCount",
    "Poisson",
    "Probit",
    "Quantile",
    "Quasi",
    "Spline",
    "SquaredHinge",
    "Tweedie",
]
