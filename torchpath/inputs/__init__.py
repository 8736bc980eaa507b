"""Checking and converting arguments. Every entry point reads its data through these."""

from .arrays import (
    Data,
    common_device,
    dense,
    features,
    is_semidefinite,
    offset,
    per_row,
    require,
    require_finite,
    require_rows,
    require_unmasked,
    sample_weights,
    semidefinite,
    symmetric,
    to_tensor,
)
from .frames import by_class, by_feature, by_row, by_rows, column_names, row_labels
from .memory import require_memory
from .scalars import choice, count, detached, number

__all__ = [
    "Data",
    "by_class",
    "by_feature",
    "by_row",
    "by_rows",
    "choice",
    "column_names",
    "common_device",
    "count",
    "dense",
    "detached",
    "features",
    "is_semidefinite",
    "number",
    "offset",
    "per_row",
    "require",
    "require_finite",
    "require_memory",
    "require_rows",
    "require_unmasked",
    "row_labels",
    "sample_weights",
    "semidefinite",
    "symmetric",
    "to_tensor",
]
