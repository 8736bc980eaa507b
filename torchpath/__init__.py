"""Exact regularization paths in PyTorch."""

from . import compat, kernels, losses, modules
from .batches.batch import Batch
from .batches.results import Paths, Solutions
from .batches.stability import Stability, stability
from .errors import InputError, PathError, Stop
from .fitting.binding import load
from .fitting.cross_validation import CrossValidation, cross_validate
from .fitting.pruning import prune
from .fitting.sparsifying import sparsify
from .interface import solve, trace
from .losses.base import Loss
from .networks.features import gather_features
from .penalties.base import Penalty
from .penalties.concave import MCP, SCAD
from .penalties.group import GroupLAR, GroupLasso
from .penalties.lasso import LAR, ElasticNet, Lasso
from .penalties.sparse_group import SparseGroupLasso
from .results.path import Event, Path
from .results.solution import Solution

__version__ = "0.2.0"

__all__ = [
    "LAR",
    "MCP",
    "SCAD",
    "Batch",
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
    "Paths",
    "Penalty",
    "Solution",
    "Solutions",
    "SparseGroupLasso",
    "Stability",
    "Stop",
    "cross_validate",
    "gather_features",
    "kernels",
    "load",
    "losses",
    "modules",
    "prune",
    "solve",
    "sparsify",
    "stability",
    "trace",
]

compat.install()


def __dir__() -> list[str]:
    """The public names. Modules that are here only for old pickles are left out."""
    return sorted([*__all__, "__version__"])
