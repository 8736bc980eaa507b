"""Exact regularization paths in PyTorch."""

import sys

from . import compat, kernels, losses
from .errors import InputError, PathError, Stop
from .fitting.binding import load
from .fitting.cross_validation import CrossValidation, cross_validate
from .fitting.solving import solve
from .fitting.tracing import trace
from .losses.base import Loss
from .networks.features import gather_features
from .penalties.base import Penalty
from .penalties.concave import MCP, SCAD
from .penalties.group import GroupLAR, GroupLasso
from .penalties.lasso import LAR, ElasticNet, Lasso
from .results.path import Event, Path
from .results.solution import Solution

__all__ = [
    "LAR",
    "MCP",
    "SCAD",
    "CrossValidation",
    "ElasticNet",
    "Event",
    "GroupLAR",
    "GroupLasso",
    "InputError",
    "Lasso",
    "Loss",
    "Path",
    "PathError",
    "Penalty",
    "Solution",
    "Stop",
    "cross_validate",
    "gather_features",
    "kernels",
    "load",
    "losses",
    "solve",
    "trace",
]

# A pickle names a class by its module. Naming the public one keeps pickles apart from the layout.
for _module, _names in ((losses, losses.__all__), (sys.modules[__name__], __all__)):
    for _name in _names:
        if isinstance(_class := getattr(_module, _name), type):
            _class.__module__ = _module.__name__
compat.install()
