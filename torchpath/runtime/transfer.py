"""Copy an object to another device, with all the tensors that it holds."""

from __future__ import annotations

import copy
from dataclasses import fields, is_dataclass, replace
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from .state import TABLES, shallow_copy

Device = torch.device | str | int


class Transfer:
    """Copies values to one device. Objects that the originals share are shared by the copies too.

    Args:
        device: the target device.
        holders: classes, other than modules, whose attributes are moved too.
    """

    def __init__(self, device: Device, holders: tuple[type, ...] = ()) -> None:
        try:
            named = torch.device(device)
        except (TypeError, RuntimeError) as error:
            raise InputError(
                f"device must be a torch device such as 'cuda', not {device!r}"
            ) from error
        if named.type == "mps":
            raise InputError("MPS has no float64; use solution.module().float().to('mps')")
        self.device = torch.empty(0, device=named).device
        self._holders = (nn.Module, *holders)
        self._copies: dict[Any, tuple[Any, Any]] = {}
        """Each original is kept alive with its copy, so that its address cannot be reused."""

    def __call__(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self._tensor(value)
        if isinstance(value, self._holders):
            return self._holder(value)
        if isinstance(value, torch.device):
            return self.device
        if isinstance(value, MethodType):
            return MethodType(value.__func__, self(value.__self__))
        if isinstance(value, partial):
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if is_dataclass(value) and not isinstance(value, type):
            given = {f.name: getattr(value, f.name) for f in fields(value) if f.init}
            return replace(value, **self(given))
        return self._container(value)

    def _container(self, value: Any) -> Any:
        if type(value) is dict:
            return {key: self(item) for key, item in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(self, value))
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return type(value)(*map(self, value))
        return value

    def _tensor(self, tensor: Tensor) -> Tensor:
        key: Any = id(tensor)
        if tensor.layout == torch.strided and not tensor.requires_grad:
            key = tensor.device, tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
        if key not in self._copies:
            self._copies[key] = tensor, tensor.to(self.device)
        return self._copies[key][1]

    def _holder(self, holder: Any) -> Any:
        if id(holder) in self._copies:
            return self._copies[id(holder)][1]
        twin = shallow_copy(holder) if isinstance(holder, nn.Module) else copy.copy(holder)
        self._copies[id(holder)] = holder, twin

        staying = getattr(holder, "_on_host", ())
        tables = [vars(twin)]
        if isinstance(twin, nn.Module):
            tables += [vars(twin)[name] for name in TABLES]
        for table in tables:
            for name, value in table.items():
                if name not in staying and not any(value is other for other in tables):
                    table[name] = self(value)
        return twin
