"""Exact regularization paths in PyTorch."""

from . import kernels, losses
from .binding import load
from .cross_validation import CrossValidation, cross_validate
from .errors import InputError, PathError, Stop
from .features import gather_features
from .losses.base import Loss
from .path import Event, Path
from .penalties.concave import MCP, SCAD
from .penalties.group import GroupLAR, GroupLasso
from .penalties.lasso import LAR, ElasticNet, Lasso
from .solution import Solution
from .solving import solve
from .tracing import trace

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
