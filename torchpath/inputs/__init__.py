"""Checking and converting arguments. Every entry point reads its data through these."""

from .arrays import (
    Data,
    column_names,
    common_device,
    dense,
    features,
    per_row,
    require,
    require_finite,
    require_rows,
    sample_weights,
    semidefinite,
    to_tensor,
)
from .memory import require_memory
from .scalars import choice, count, detached, number

__all__ = [
    "Data",
    "choice",
    "column_names",
    "common_device",
    "count",
    "dense",
    "detached",
    "features",
    "number",
    "per_row",
    "require",
    "require_finite",
    "require_memory",
    "require_rows",
    "sample_weights",
    "semidefinite",
    "to_tensor",
]
