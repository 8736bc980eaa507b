"""Turn what users pass into checked tensors that the library owns."""

from __future__ import annotations

import math
import numbers
import weakref
from decimal import Decimal
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..linalg import sparse
from .frames import column_names
from .memory import require_memory

Data = Any
"""A tensor, array, data frame or nested sequence."""
_IN_PLACE_DTYPES = (np.float16, np.float32, np.float64, np.int8, np.uint8, np.int16, np.bool_)
"""The dtypes in which an array can be read in place. Any other is converted to float64."""
_SMALL_INTEGERS = (torch.int8, torch.uint8, torch.int16)
"""Quantized activations and pixels. A design converts them piece by piece, as it does float16."""
_NUMBERS = (numbers.Real, np.bool_, Decimal)
_COPIES: weakref.WeakValueDictionary[Any, Tensor] = weakref.WeakValueDictionary()
_MIN_SHARED_ENTRIES = 2**14
"""Smallest X that losses share. A smaller one takes less memory than the rest of a solution."""


def common_device(**arguments: Data) -> torch.device:
    """The device of the tensors among the arguments, or the CPU if it has no float64."""
    devices = {name: v.device for name, v in arguments.items() if isinstance(v, Tensor)}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise InputError(f"the tensors must share one device, but {places}; move them with .to()")
    device = next(iter(devices.values()), torch.device("cpu"))
    return torch.device("cpu") if device.type == "mps" else device


def stays_on_host(X: Data, copy: bool) -> bool:
    """Whether X is read from host memory or disk, even if the computation runs on a GPU."""
    return not copy and not sparse.is_sparse(X) and getattr(X, "is_cpu", True)


def devices(X: Data, copy: bool, /, **others: Data) -> tuple[torch.device, torch.device]:
    """The device that stores X, and the device on which the computation runs."""
    if stays_on_host(X, copy):
        return torch.device("cpu"), common_device(**others)
    device = common_device(X=X, **others)
    return device, device


def to_tensor(name: str, value: Data, device: torch.device) -> Tensor:
    """`value` as a dense real tensor of any dtype. It may share memory that is read-only."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} is complex; pass real numbers")
        return (value if value.layout == torch.strided else value.to_dense()).to(device)
    if isinstance(value, list | tuple) and any(isinstance(entry, Tensor) for entry in value):
        parts = [to_tensor(name, entry, device).double() for entry in value]
        if len({part.shape for part in parts}) == 1:
            return torch.stack(parts)
        raise InputError(f"{name} is not rectangular: its rows differ in length")
    require_unmasked(name, value)
    try:
        array = np.asarray(value.toarray() if sparse.is_sparse(value) else _one_type(value))
    except ValueError as error:
        raise InputError(f"{name} is not rectangular: its rows differ in length") from error
    if array.dtype.kind in "cmM":
        raise InputError(f"{name} has dtype {array.dtype}; pass real numbers")
    if array.dtype.kind not in "biuf":
        array = _parse_objects(name, array, column_names(value))
    shareable = all(stride >= 0 and stride % array.itemsize == 0 for stride in array.strides)
    if not (shareable and array.flags.aligned and array.dtype in _IN_PLACE_DTYPES):
        array = np.array(
            array, dtype=array.dtype if array.dtype in _IN_PLACE_DTYPES else np.float64
        )
    return torch.from_numpy(_marked_writable(array)).to(device)


def _marked_writable(array: np.ndarray) -> np.ndarray:
    """A view that torch takes without a warning. The library never writes to it."""
    if array.flags.writeable:
        return array
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))


def _one_type(value: Data) -> Data:
    """A pandas frame of numbers and flags in float64, where NumPy would read it as objects."""
    kinds = set(value.dtypes) if hasattr(type(value), "iloc") and value.ndim == 2 else set()
    if not all(getattr(kind, "kind", "O") in "biuf" for kind in kinds):
        return value
    mixed = any(kind.kind == "b" or not isinstance(kind, np.dtype) for kind in kinds)
    return value.to_numpy(np.float64, na_value=np.nan) if mixed else value


def require_unmasked(name: str, value: Data) -> None:
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        place = _place(np.argwhere(np.ma.getmaskarray(value))[0].tolist())
        raise InputError(f"{name} is masked{place}, so it is missing; fill it in or drop the row")


def _parse_objects(name: str, array: np.ndarray, names: list[str] | None) -> np.ndarray:
    others = {t for t in set(map(type, array.flat)) if not issubclass(t, _NUMBERS)}
    for place, entry in np.ndenumerate(array) if others else ():
        if type(entry) in others:
            shown = entry.item() if isinstance(entry, np.generic) else entry
            raise InputError(
                f"{name} holds {shown!r}{_place(place, names)}, which is not a number; "
                "encode text and fill in missing values first"
            )
    return array.astype(np.float64)


def _place(
    index: tuple[int, ...] | list[int], names: list[str] | None = None, entry: str = "row"
) -> str:
    if not index:
        return ""
    if len(index) == 1:
        return f" at {entry} {index[0]}"
    return f" at row {index[0]}, column {index[1]}" + (f" ({names[index[1]]!r})" if names else "")


def require(
    name: str,
    values: Tensor,
    valid: Tensor,
    rule: str,
    names: list[str] | None = None,
    *,
    entry: str = "row",
) -> None:
    """Raise InputError for the first entry where `valid` is false.

    `entry` is the word for a position in a vector, such as "row" or "column".
    """
    if not valid.all():
        index = (~valid).nonzero()[0].tolist()
        place = _place(index, names, entry)
        raise InputError(f"{name} is {values[tuple(index)].item():g}{place}: {rule}")


def require_finite(name: str, values: Tensor, names: list[str] | None = None) -> None:
    if not values.is_floating_point():
        return
    # A sum is finite only if every term is, and it needs no mask the size of the data.
    flat = values.detach()
    ends = flat.amax() - flat.amin().double() if flat.itemsize < 4 and flat.numel() else flat.sum()
    if not ends.isfinite():
        rule = "values must be finite; fill them in or drop the row"
        require(name, values, values.isfinite(), rule, names)


def dense(name: str, value: Data, device: torch.device, finite: bool = True) -> Tensor:
    """A float64 copy of `value`."""
    tensor = to_tensor(name, value, device).to(torch.float64, copy=True)
    if finite:
        require_finite(name, tensor, column_names(value))
    return tensor


def per_row(name: str, value: Data, rows: int, device: torch.device, wide: bool = False) -> Tensor:
    """A finite float64 copy of shape (rows,), or (rows, outputs) if `wide` allows it."""
    tensor = dense(name, value, device)
    if tensor.ndim == 2 and tensor.shape[1] == 1:
        tensor = tensor[:, 0]
    require_rows(name, tuple(tensor.shape), rows, wide)
    return tensor


def require_rows(name: str, shape: tuple[int, ...], rows: int, wide: bool = False) -> None:
    if len(shape) not in ((1, 2) if wide else (1,)):
        raise InputError(f"{name} has shape {shape}, but needs one value per row: ({rows},)")
    if shape[0] != rows:
        raise InputError(f"{name} has {shape[0]} rows, but X has {rows}; they must match")


def offset(value: Data, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """The offset of a linear predictor of this `shape`, from one number or one for each entry."""
    values = dense("offset", value, device)
    if values.ndim == 0:
        return values.expand(shape).clone()
    values = per_row("offset", values, shape[0], device, len(shape) > 1)
    if values.shape != shape:
        raise InputError(f"offset must have one column per output: {shape}")
    return values


def sample_weights(value: Data, rows: int, device: torch.device) -> Tensor:
    if value is None:
        return torch.ones(rows, dtype=torch.float64, device=device)
    weights = per_row("weights", value, rows, device)
    require("weights", weights, weights >= 0, "sample weights cannot be negative")
    return weights


def features(
    name: str, X: Data, device: torch.device, copy: bool = True, finite: bool = True
) -> Tensor:
    """X, or a copy of it, as (features, rows). A sparse X stays sparse.

    With `finite=False`, a dense copy may contain NaN or infinity. Floats and integers of up to 16
    bits keep their dtype, so convert them before any arithmetic.
    """
    source = X if sparse.is_sparse(X) else to_tensor(name, X, device)
    if source.ndim != 2:
        raise InputError(
            f"{name} has shape {tuple(source.shape)}, but must be (rows, features); "
            "reshape a single feature to (-1, 1), or a single row to (1, -1)"
        )
    if source.shape[1] == 0:
        raise InputError(f"{name} has no columns")
    if sparse.is_sparse(X):
        return _sparse_features(name, X, device)

    source = source.view(torch.uint8) if source.dtype == torch.bool else source
    dtype = _stored_type(source)
    if not copy and dtype == source.dtype:
        require_finite(name, source, column_names(X))
        return source.T
    remedy = "use fewer rows" + (", or pass copy=False" if dtype == source.dtype else "")
    require_memory(f"a copy of {name}", tuple(source.shape), 2 * dtype.itemsize, device, remedy)
    columns = _transposed(source.to(dtype))
    if finite:
        require_finite(name, columns.T, column_names(X))
    return _shared(columns)


def _stored_type(source: Tensor) -> torch.dtype:
    if not source.is_floating_point():
        return source.dtype if source.dtype in _SMALL_INTEGERS else torch.float64
    return torch.float32 if source.itemsize == 1 else source.dtype  # float8 has no arithmetic.


def _sparse_features(name: str, X: Data, device: torch.device) -> Tensor:
    columns = sparse.transposed_copy(X, device)
    bad = ~columns.values().isfinite()
    if bad.any():
        column, row = columns.indices()[:, bad][:, 0].tolist()
        raise InputError(f"{name} is not finite{_place((row, column))}; fill it in or drop the row")
    return columns


def _shared(columns: Tensor) -> Tensor:
    """Reuse an equal copy that is still alive, so that losses on the same X store it once."""
    if columns.requires_grad or columns.is_inference() or columns.numel() < _MIN_SHARED_ENTRIES:
        return columns
    key = columns.shape, columns.dtype, columns.device, *columns[:4, :4].flatten().tolist()
    earlier = _COPIES.get(key)
    if earlier is not None and not earlier.requires_grad and torch.equal(earlier, columns):
        return earlier
    _COPIES[key] = columns
    return columns


def _transposed(source: Tensor) -> Tensor:
    # Blocks that fit in the CPU's cache transpose about twice as fast.
    band = 256 if source.device.type == "cpu" else max(1, len(source))
    return torch.cat(source.T.split(band, 1), 1)


def symmetric(name: str, matrix: Tensor) -> Tensor:
    """The symmetric part of a square matrix that is symmetric up to rounding.

    The tolerances here and in `is_semidefinite` accept a matrix that was computed in float32.
    """
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not len(matrix):
        raise InputError(f"{name} has shape {tuple(matrix.shape)}, but must be a square matrix")
    root = matrix.detach().diagonal().abs().sqrt()
    size = torch.outer(root, root)
    rule = "the entry across the diagonal differs, but the matrix must be symmetric"
    require(name, matrix, (matrix - matrix.T).abs() <= 1e-5 * size, rule)
    return (matrix + matrix.T) / 2


def is_semidefinite(matrix: Tensor) -> bool:
    margin = torch.diag(1e-6 * math.sqrt(len(matrix)) * matrix.detach().diagonal().abs() + 1e-300)
    return not torch.linalg.cholesky_ex(matrix.detach() + margin).info


def semidefinite(name: str, matrix: Tensor) -> Tensor:
    if not is_semidefinite(matrix := symmetric(name, matrix)):
        raise InputError(f"{name} has a negative eigenvalue, but must be positive semidefinite")
    return matrix
