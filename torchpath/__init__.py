"""Exact regularization paths in PyTorch."""

from . import compat, kernels, losses, modules
from .errors import InputError, PathError, Stop
from .fitting.binding import load
from .fitting.cross_validation import CrossValidation, cross_validate
from .fitting.solving import solve
from .fitting.sparsifying import sparsify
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
    "modules",
    "solve",
    "sparsify",
    "trace",
]

compat.install()
