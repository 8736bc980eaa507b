"""The pickled state of a path or a solution. It holds only plain values and public objects.

The internal forms of the loss and the penalty are rebuilt on loading, so they may change between
releases without breaking old pickles.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor

from ..errors import InputError
from ..objectives.module_parametrization import ModuleParametrization
from ..objectives.parametrization import KernelParametrization
from ..penalties.base import flattened, rebuilt
from ..penalties.proximal import Proximal
from ..runtime.state import full_precision, snapshot
from ..solvers.problem import Problem
from . import storage
from .record import Record

VERSION = 2


@full_precision()
def state(record: Record, problem: Problem | None) -> dict[str, Any]:
    parametrization = record.parametrization
    own: dict[str, Any] = {}
    if callable(link := getattr(parametrization, "link", None)):
        own["link"] = link
    if isinstance(parametrization, KernelParametrization) and parametrization.kernel is not None:
        own["kernel"] = snapshot(parametrization.kernel)
    if isinstance(parametrization, ModuleParametrization):
        own["template"] = parametrization.template
    content = storage.mapped(storage.encode(record), Tensor.detach)
    result = {"version": VERSION, "record": content, "own": own}
    if problem is not None:
        penalty = problem.penalty.source if isinstance(problem.penalty, Proximal) else None
        result |= {"loss": problem.objective.recipe, "penalty": penalty}
    return result


@full_precision()
def restored(state: dict[str, Any]) -> tuple[Record, Problem | None]:
    if state["version"] > VERSION:
        raise InputError("this pickle is from a newer torchpath; upgrade torchpath")
    record = storage.decode(state["record"])
    record = replace(record, parametrization=replace(record.parametrization, **state["own"]))
    if state.get("loss") is None:
        return record, None
    objective = state["loss"]()
    objective.recipe = state["loss"]
    objective.adopt(record.parametrization)
    terms = record.terms
    if state.get("refit") is not None:  # An old refit has no penalty. This one is removed below.
        terms = replace(terms, name="Lasso", arguments={})
    penalty = state["penalty"] or rebuilt(terms)
    problem = Problem(objective, *flattened(penalty, objective.parametrization, objective.device))
    return record, problem if state.get("refit") is None else problem.unpenalised(state["refit"])
