"""The row and column labels of data frames, and the alignment of labelled arguments."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import InputError

Labels = Sequence[Any]
"""The index of a data frame. A `range` stands for the default one, which may mean nothing."""


def column_names(X: Any) -> list[str] | None:
    """The column names of a pandas or Polars data frame, or of an Arrow table."""
    kind = next((name for name in ("column_names", "columns") if hasattr(type(X), name)), None)
    return None if kind is None else [str(name) for name in getattr(X, kind)]


def warn_of_categories(X: Any) -> None:
    """Warn about categorical columns of a pandas frame that would be read as numbers.

    Two levels need no warning, because one slope fits them as well as an indicator does.
    """
    if not hasattr(type(X), "iloc") or X.ndim != 2:
        return
    names = [
        str(name)
        for name, dtype in X.dtypes.items()
        if len(levels := getattr(dtype, "categories", ())) > 2
        and getattr(levels, "inferred_type", None) in ("integer", "floating", "mixed-integer-float")
    ]
    if names:
        warnings.warn(
            (
                f"X has categories whose levels are numbers ({', '.join(map(repr, names[:5]))}). "
                "Each such column is treated as numeric and gets one slope. To fit an effect for "
                "each level, pass pd.get_dummies(X). If the column is numeric, convert it with "
                ".astype(float)"
            ),
            stacklevel=3,
        )


def row_labels(*values: Any) -> Labels | None:
    """The index of the first pandas object among `values`."""
    index = next((value.index for value in values if hasattr(type(value), "iloc")), None)
    return None if index is None else _labels(index)


def _labels(index: Any) -> Labels:
    numbers = range(len(index))
    return numbers if (labels := index.tolist()) == list(numbers) else labels


def by_row(name: str, value: Any, rows: Labels | None) -> Any:
    """`value` in the order of `rows`, if both have labels."""
    own = row_labels(value)
    if own is None or rows is None:
        return value
    if own == rows or len(own) != len(rows):
        return value if value.ndim > 1 else value.to_numpy()
    numbered = isinstance(own, range) or isinstance(rows, range)
    order = _order(own, rows)
    if order is None and not numbered:
        raise InputError(
            f"the index of {name} does not match that of the rows; reindex it, or pass "
            f"{name}.to_numpy() to match by position"
        )
    if numbered:
        how = "position" if order is None else "label"
        warnings.warn(
            f"the index of {name} differs from that of the rows, and they are matched by {how}; "
            f"give both one index, or pass {name}.to_numpy() to match by position",
            stacklevel=3,
        )
    value = value if order is None else value.take(order)
    return value if value.ndim > 1 else value.to_numpy()


def by_rows(X: Any, **values: Any) -> tuple[Labels | None, list[Any]]:
    """The labels of the rows, and each of `values` in their order."""
    rows = row_labels(X, *values.values())
    return rows, [by_row(name, value, rows) for name, value in values.items()]


def by_class(name: str, value: Any, classes: Labels | None, axis: int) -> Any:
    """Reorder the `axis` of a frame that is labelled by class, to match `classes`."""
    if (
        not classes
        or row_labels(value) is None
        or value.ndim != 2
        or value.shape[axis] != len(classes)
    ):
        return value
    own = _labels(value.axes[axis])
    order = _order([str(label) for label in own], [str(label) for label in classes])
    if order is None and not isinstance(own, range):
        raise InputError(
            f"the labels of {name} are not the classes; pass {name}.to_numpy() to match by position"
        )
    return value if order is None else value.take(order, axis=axis)


def by_feature(name: str, value: Any, features: Labels | None) -> Any:
    """Reorder the entries of a Series, or the columns of a frame, to match `features`."""
    if row_labels(value) is None:
        return value
    array = value.to_numpy()
    labels = _labels(value.axes[-1])
    order = feature_order(name, labels, features)
    if array.ndim == 2 and len(array) == len(labels) and set(value.index) == set(labels):
        array = array[_order(_labels(value.index), labels) or slice(None)][order or slice(None)]
    return array if order is None else array[..., order]


def feature_order(name: str, labels: Labels, features: Labels | None) -> list[int] | None:
    """The position of each feature in `labels`, or None to keep the given order."""
    own = [str(label) for label in labels]
    wanted = [str(f) for f in features or ()]
    order = _order(own, wanted)
    if order is not None or isinstance(labels, range):
        return order
    if set(own) & set(wanted) and own != wanted:
        odd = sorted(set(own) ^ set(wanted))[:3] or "a repeated label"
        raise InputError(
            f"the labels of {name} and the expected names differ in {odd}; relabel it, or pass an "
            "array to match by position"
        )
    if own != wanted:
        warnings.warn(
            f"the labels of {name} are not the names of the columns, so it is taken in its own "
            f"order; give X those names, or pass {name}.to_numpy()",
            stacklevel=3,
        )
    return None


def _order(own: Labels, wanted: Labels) -> list[int] | None:
    """The permutation that takes `own` to `wanted`, if there is just one."""
    place = {label: i for i, label in enumerate(own)}
    if not len(own) == len(place) == len(wanted) or place.keys() != set(wanted):
        return None
    return [place[label] for label in wanted]
