"""What the pickles and imports of earlier releases need. Nothing else in the package knows of it.

Those of b0e9a79 name internal classes by the modules that held them then, and hold their attributes
as they were. Each such class is now an empty stand-in, or its successor with the old attributes,
and the path, solution or loss that holds it builds today's objects from those attributes.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import partial
from importlib import import_module
from types import ModuleType, new_class
from typing import Any

import torch
from torch import Tensor

from . import kernels
from .linalg.designs import Design
from .linalg.shards import Shards
from .linalg.sparse import design_of
from .losses import Logistic
from .losses.kernel_design import Gram
from .losses.linear_model import LinearModel
from .networks import head
from .objectives.autograd import AutogradObjective
from .objectives.base import Objective, Sample, Smoothness
from .objectives.fits import Fit, KinkFit, RowFit, SplineFit
from .objectives.graphical import GraphObjective
from .objectives.linear import LinearObjective
from .objectives.risk_sets import PartialLikelihood
from .objectives.softmax import CrossEntropy
from .penalties.base import Terms
from .results import pickling, storage
from .results.path import Path
from .results.record import Interpolation, Record
from .results.solution import Solution, State
from .solvers.nodes import Node

_MOVED = {
    "binding": "fitting.binding",
    "cross_validation": "fitting.cross_validation",
    "features": "networks.features",
    "path": "results.path",
    "solution": "results.solution",
    "solving": "interface",
    "tracing": "interface",
    "shards": "linalg.shards",
}
"""The old modules that held public names, or a class that is still the same."""
_RENAMED = {
    "batches.results": {"Source": "SolvedProblems"},
    "networks.collector": {"Request": "LayerRequest"},
}
"""In each module, the names by which older pickles know a class, and its present name."""
_STAND_INS = {
    "linalg.design": "ComputedColumns DenseColumns Design SparseColumns",
    "losses.multinomial": "_CrossEntropy",
    "nodes": "Node Record",
    "penalties.base": "Units",
    "penalties.group_rule": "Groups Partition",
    "problem": "Problem",
    "readouts": "Readout LinearReadout KernelReadout GraphReadout",
    "trackers.subproblem": "Memory",
}
_MODELS = {
    "Readout": "plain",
    "LinearReadout": "linear",
    "KernelReadout": "kernel",
    "GraphReadout": "graph",
}


class _Link(tuple[Any, ...]):
    def __new__(cls, *functions: Any) -> _Link:
        return super().__new__(cls, functions)


def _evaluate(*_: Any) -> None:
    """Stands for the function in a kernel's columns, whose arguments alone are read."""


def _ignore(*_: Any) -> None:
    """Stands for a hook that is no longer needed."""


# Release 3d84792 held zeros with torch's pruning, so a network pickled in training has these hooks.


def _to_plain(layer: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if prefix + "weight_orig" in state:
        weight = state.pop(prefix + "weight_orig") * state.pop(prefix + "weight_mask")
        state[prefix + "weight"] = weight


def _from_plain(layer: Any, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    if hasattr(layer, "weight_mask") and prefix + "weight" in state:
        weight = state.pop(prefix + "weight")
        state[prefix + "weight_orig"] = weight
        state[prefix + "weight_mask"] = weight != 0


def install() -> None:
    for old, new in _MOVED.items():
        _publish(old, import_module(f"{__package__}.{new}"))
    for name, renamed in _RENAMED.items():
        members = vars(import_module(f"{__package__}.{name}"))
        members.update({old: members[new] for old, new in renamed.items()})
    for old, names in _STAND_INS.items():
        for name in names.split():
            if hasattr(_module(old), name):
                raise ImportError(f"the stand-in for {old}.{name} would replace a name in use")
            setattr(_module(old), name, new_class(name))
    vars(_module("links")).update(Link=_Link)
    vars(_module("losses.kernel")).update(
        _evaluate=_evaluate, _Function=type(kernels.as_module(max))
    )
    for old, new in (
        ("_rows", "_value"),
        ("_slope", "_derivative"),
        ("_bend", "_second_derivative"),
    ):
        setattr(LinearModel, old, property(partial(_method, new)))
        # These were static, so a pickle names them on the class.
        setattr(Logistic, old, staticmethod(partial(getattr(Logistic, new), None)))
    vars(head).update(
        _detach=_ignore, _recompute=_ignore, _to_plain=_to_plain, _from_plain=_from_plain
    )
    SplineFit._bend = None  # type: ignore[attr-defined]
    for kind, migrate in ((Path, _path), (Solution, _solution), (LinearModel, _linear_model)):
        kind.__setstate__ = _migrating(kind.__setstate__, migrate)  # type: ignore[method-assign]


def _method(name: str, loss: LinearModel) -> Any:
    return getattr(loss, name)


def _publish(name: str, module: ModuleType) -> None:
    parent, _, leaf = f"{__package__}.{name}".rpartition(".")
    sys.modules[f"{parent}.{leaf}"] = module
    setattr(sys.modules[parent], leaf, module)


def _module(name: str) -> ModuleType:
    if f"{__package__}.{name}" not in sys.modules:
        _publish(name, ModuleType(f"{__package__}.{name}"))
    return sys.modules[f"{__package__}.{name}"]


def _migrating(setstate: Any, migrate: Callable[[dict[str, Any]], dict[str, Any]]) -> Any:
    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        setstate(self, migrate(state))

    return __setstate__


def _linear_model(state: dict[str, Any]) -> dict[str, Any]:
    if "centres" not in state["_buffers"]:
        state["_buffers"]["centres"] = None
        state["precomputed"] = "kernel" in state
        state.pop("_functions", None)
        if "kernel" not in state["_modules"]:
            state["kernel"] = None
    if state.get("classes") and state["_buffers"]["y"].ndim == 2:  # It was one-hot.
        state["_buffers"]["y"] = state["_buffers"]["y"].argmax(1)
    return state


def _path(state: dict[str, Any]) -> dict[str, Any]:
    if "_record" not in state:
        return state
    old = state["_record"]
    parts = _parametrization(old.readout), _terms(old.units), old.sample, old.grid, old.values
    nodes = tuple(Node(**vars(node)) for node in old.nodes)
    return _state(Record(nodes, Interpolation(old.shape), old.stop, *parts), state["_problem"])


def _solution(state: dict[str, Any]) -> dict[str, Any]:
    if "_node" not in state:
        return state
    parts = _parametrization(state["_readout"]), _terms(state["_units"]), None
    return _state(State(Node(**vars(state["_node"])), *parts).record(), state["_problem"])


def _state(record: Record, problem: Any) -> dict[str, Any]:
    state = pickling.state(record, None)
    if problem is None:
        return state
    weights = problem.units.weights
    refit = None
    if not torch.equal(weights, record.terms.weights):
        refit = weights.isfinite().nonzero()[:, 0]
    return state | {"loss": _recipe(problem.objective), "penalty": None, "refit": refit}


def _terms(old: Any) -> Terms:
    return Terms(old.name, old.arguments, old.weights, old.unit, old.labels)


def _parametrization(old: Any) -> Any:
    fields = {k: v for k, v in vars(old).items() if k not in ("pairs", "_host_pairs")}
    return storage.PARAMETRIZATIONS[_MODELS[type(old).__name__]](**fields)


def _recipe(old: Any) -> Callable[[], Objective]:
    """An old objective as plain values, since many did not keep the loss that they came from."""
    held = vars(old)
    if isinstance(old, AutogradObjective):
        size = held["readout"].features
        samples = old.sample and old.sample.total
        functions = old.value, old.gradient, old.hessian
        return partial(_autograd_objective, size, old.device, functions, samples)
    new = _parametrization(held["readout"])
    if isinstance(old, GraphObjective):
        assert old.sample is not None
        return partial(_graph_objective, vars(new), old.covariance, old.sample.observations)
    fit = type(old.fit).__name__, dict(vars(old.fit))
    matrices = _matrix(old.design.columns), old.coupling and _matrix(old.coupling)
    flags = held["shape"] == "quadratic", held.get("bounded_domain", False)
    return partial(
        _linear_objective,
        vars(new),
        *matrices,
        fit,
        old.offset,
        old.ridge,
        vars(old.sample),
        *flags,
    )


def _matrix(columns: Any) -> Any:
    """The (features, rows) tensor, or a kernel with its centres and its points."""
    if hasattr(columns, "compute"):
        return columns.compute.args
    return (
        columns.features
        if columns.features.layout == torch.strided
        else columns.features.to_sparse_coo()
    )


def _columns(matrix: Any) -> Design:
    if isinstance(matrix, Tensor):
        return design_of(matrix)
    kernel, centres, points = matrix
    center = centres.new_zeros(())
    factor = centres.new_ones(())
    return Gram(kernel, points.T, centres.T, center, factor).design()


def _autograd_objective(size: int, device: Any, functions: Any, samples: Any) -> Objective:
    return AutogradObjective(size, device, functions[0], functions[1], functions[2], samples)


def _graph_objective(fields: dict[str, Any], covariance: Tensor, total: float) -> Objective:
    return GraphObjective(storage.PARAMETRIZATIONS["graph"](**fields), covariance, total)


def _linear_objective(
    fields: dict[str, Any],
    matrix: Any,
    coupling: Any,
    fit: tuple[str, dict[str, Any]],
    offset: Tensor | None,
    ridge: Tensor | None,
    sample: dict[str, Any],
    quadratic: bool,
    bounded_domain: bool,
) -> Objective:
    parametrization: Any = storage.PARAMETRIZATIONS["kernel" if "kernel" in fields else "linear"](
        **fields
    )
    coupled = None if coupling is None or ridge is None else _columns(coupling)
    parts = _columns(matrix), _fit(*fit), offset, ridge, coupled
    objective = LinearObjective(parametrization, *parts, Sample(**sample), Shards())
    objective.bounded_domain = bounded_domain
    if quadratic:
        objective.smoothness = Smoothness.QUADRATIC
    return objective


def _fit(kind: str, old: dict[str, Any]) -> Fit:
    if kind == "_CrossEntropy":
        return CrossEntropy(old["y"].argmax(1), old["weights"][:, 0])
    if kind == "KinkFit":
        return KinkFit(old["y"], old["below"], old["above"])
    if kind == "PartialLikelihood":
        return PartialLikelihood(old["sets"], old["stratum"], old["weights"], old["total"])
    if kind == "SplineFit":
        return SplineFit(
            old["rows"], old["slope"], old["y"], old["weights"], old["knots"], old["bends"]
        )
    fit = RowFit(old["rows"], old["slope"], old["bend"], old["y"], old["weights"])
    fit.closed_form = old.get("closed_form", True)
    return fit
