"""`get_params` and `set_params`, including the arguments of penalties and kernels."""

from __future__ import annotations

import inspect
from typing import Any, Self

from sklearn.base import BaseEstimator
from torch import Tensor, nn

from ..errors import InputError
from ..penalties.base import Penalty


def arguments_of(part: Any) -> dict[str, Any]:
    """The constructor arguments of a penalty or a kernel that it stores as attributes."""
    if not isinstance(part, Penalty | nn.Module):
        return {}
    names = [name for name in inspect.signature(type(part)).parameters if hasattr(part, name)]
    values = {name: getattr(part, name) for name in names}
    return {k: v.item() if type(v) is Tensor and v.ndim == 0 else v for k, v in values.items()}


def with_arguments(part: Any, changes: dict[str, Any]) -> Any:
    """A copy of a penalty or a kernel, with `changes` applied to its constructor arguments."""
    given = arguments_of(part) | changes
    named = inspect.signature(type(part)).parameters.values()
    for p in named:
        if p.name not in given and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL):
            raise InputError(
                f"{type(part).__name__} does not keep its argument {p.name!r} under that name, so "
                f"a changed copy would lose it; set self.{p.name} in __init__"
            )
    return type(part)(**given)


class NestedParameters(BaseEstimator):
    """Exposes the arguments of the penalty and the kernel, and `sparsify`, as parameters."""

    _shows_sparsify = True

    @property
    def _sparsifies(self) -> bool:
        return bool(vars(self).get("sparsify"))

    @property
    def sparsify(self) -> bool:
        """Whether to use `tp.sparsify`.

        The attribute exists only when it is True, because scikit-learn has a method of this name.
        """
        if not (self._sparsifies and self._shows_sparsify):
            raise AttributeError("read sparsify with get_params()")
        return vars(self)["sparsify"]

    @sparsify.setter
    def sparsify(self, value: bool) -> None:
        self.__dict__["sparsify"] = value

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = {
            k: getattr(self, k) for k in inspect.signature(type(self)).parameters if k != "sparsify"
        }
        if "sparsify" in inspect.signature(type(self)).parameters:  # A subclass may lack it.
            params["sparsify"] = vars(self).get("sparsify", False)
        for owner in ("penalty", "kernel") if deep else ():
            part: Any = params.get(owner)
            inner = part.get_params() if hasattr(part, "get_params") else arguments_of(part)
            params |= {f"{owner}__{k}": v for k, v in inner.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        for owner in ("penalty", "kernel"):
            part = params.get(owner, getattr(self, owner, None))
            if hasattr(part, "set_params"):
                continue
            keys = [key for key in params if key.startswith(f"{owner}__")]
            changes = {key.partition("__")[2]: params.pop(key) for key in keys}
            if unknown := set(changes) - set(arguments_of(part)):
                raise InputError(
                    f"{owner} is {part!r}, which has no argument {unknown.pop()!r}; give the "
                    f"estimator a {owner} that accepts this argument"
                )
            if changes:
                params[owner] = with_arguments(part, changes)
        return super().set_params(**params)
