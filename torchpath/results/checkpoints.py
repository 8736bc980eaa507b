"""The solutions that callbacks keep in a Lightning checkpoint, as tensors and plain values."""

from __future__ import annotations

import os
import re
import zipfile
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..errors import InputError
from ..objectives.parametrization import KernelParametrization
from . import storage
from .record import Record

STATE_VERSION = 2
_STATE_KEY = re.compile(r"(?:PathCallback|PruningCallback)\[(.*)\]", re.DOTALL)


def encoded(record: Record) -> dict[str, Any]:
    content = storage.encode(record)
    kernel = getattr(record.parametrization, "kernel", None)
    if kernel is not None and not kernels.is_built_in(kernel):
        content["own_kernel"] = dict(kernel.state_dict())
    return storage.mapped(content, lambda tensor: tensor.detach().to("cpu", copy=True))


def decoded(content: dict[str, Any], kernel: Any) -> Record:
    """The inverse of `encoded`. A user-defined `kernel` is copied, and its weights restored."""
    record = storage.decode(storage.mapped(content, Tensor.cpu))
    if "own_kernel" not in content or not callable(kernel):
        return record
    kernel = kernels.frozen(kernels.as_module(kernel), torch.device("cpu"))
    kernel.load_state_dict(content["own_kernel"])
    assert isinstance(record.parametrization, KernelParametrization)
    return replace(record, parametrization=replace(record.parametrization, kernel=kernel))


def require_known_version(state: dict[str, Any]) -> None:
    if state["version"] > STATE_VERSION:
        raise InputError("the checkpoint's callback state is from a newer torchpath; upgrade")


def is_checkpoint(file: str | os.PathLike[str]) -> bool:
    """Whether Lightning wrote `file`. This reads none of its tensors."""
    name = os.path.expanduser(file)
    if not os.path.isfile(name):  # A pipe can be read only once.
        return False
    try:
        with zipfile.ZipFile(name) as archive:
            pickles = (part for part in archive.namelist() if part.endswith("/data.pkl"))
            return any(b"pytorch-lightning_version" in archive.read(part) for part in pickles)
    except Exception:  # storage.read reports a damaged file.
        return False


def read(file: str | os.PathLike[str], name: str | None, kernel: Any) -> Record:
    """The solution of the callback called `name`, or of the only one."""
    states = {
        key: (match[1], state)
        for key, state in _load(file).get("callbacks", {}).items()
        if (match := _STATE_KEY.fullmatch(str(key))) and state.get("solution")
    }
    if not states:
        raise InputError(
            f"{file} is a Lightning checkpoint with no solution: it was saved without a "
            "PathCallback or PruningCallback, before the first fit, or with save_weights_only"
        )

    names = [own for own, _ in states.values()]
    chosen = [state for key, (own, state) in states.items() if name in (None, own, key)]
    if len(chosen) != 1:
        options = names if len(set(names)) == len(names) else list(states)
        raise InputError(f"{file} holds the solutions {options}; choose one of them with name=")
    require_known_version(chosen[0])
    return decoded(chosen[0]["solution"], kernel)


class _Skipped:
    """Replaces user-defined objects, such as hyperparameters, so that loading runs no code."""

    def __new__(cls, *_: Any, **__: Any) -> _Skipped:
        return super().__new__(cls)

    def __setstate__(self, _: Any) -> None:
        pass


def _load(file: str | os.PathLike[str]) -> dict[str, Any]:
    name = os.path.expanduser(file)
    try:
        foreign = torch.serialization.get_unsafe_globals_in_checkpoint(name)
        with torch.serialization.safe_globals([(_Skipped, path) for path in foreign]):
            return torch.load(name, map_location="cpu", weights_only=True, mmap=False)
    except Exception as error:
        raise InputError(
            f"{file} is damaged, or holds objects that cannot be skipped safely; load it with "
            "Lightning, and read callback.solution"
        ) from error
