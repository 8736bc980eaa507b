"""Relate a kernel model's support vectors to the examples of the user's data set."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..linalg.designs import chunk_length
from ..linalg.shards import Shards
from ..networks.layer_rows import LayerRows
from ..objectives.parametrization import KernelParametrization
from ..results.path import Path, curve_of
from ..results.solution import Solution, state_of


def named_path(path: Path, examples: Tensor) -> Path:
    """`path` with its support vectors named by `examples`, the data set's index of each row."""
    curve = curve_of(path)
    model = curve.parametrization
    if not _is_on_rows(model, examples):
        return path
    assert isinstance(model, KernelParametrization)
    named = replace(model, examples=examples.to(model.rows.device))
    return Path(replace(curve.record, parametrization=named), curve.problem)


def named_solution(
    solution: Solution, rows: LayerRows, examples: Tensor, shards: Shards
) -> Solution:
    """`solution` with each support vector named by its example, or by the nearest if it has moved.

    `rows` are this rank's, and `examples` are those of all ranks.
    """
    state = state_of(solution)
    model = state.parametrization
    if not isinstance(model, KernelParametrization):
        return solution
    if model.points is not None and not model.on_rows:
        nearest = _nearest_examples(model.points, rows, shards).to(model.rows.device)
        examples = nearest.new_zeros(model.features).index_copy(0, model.rows, nearest)
    elif not _is_on_rows(model, examples):
        return solution

    model = replace(model, examples=examples.to(model.rows.device))
    named = Solution(state._replace(parametrization=model))
    named.kkt = solution.kkt  # Recomputing it would take a pass over all pairs of rows.
    return named


def has_moved_centres(solution: Solution | None) -> bool:
    model = None if solution is None else state_of(solution).parametrization
    return isinstance(model, KernelParametrization) and not model.on_rows


def movement(solution: Solution, previous: Solution | None) -> dict[str, Any]:
    """For each moved centre: its nearest example, and how far it is from the previous centres."""
    model = state_of(solution).parametrization
    if not isinstance(model, KernelParametrization) or model.on_rows or model.examples is None:
        return {}
    centres = solution.centres.cpu()
    moved = [None] * len(centres)
    if previous is not None and has_moved_centres(previous) and len(previous.centres):
        moved = torch.cdist(centres, previous.centres.cpu()).amin(1).tolist()
    return {"nearest": model.examples[model.used(solution.coef)].tolist(), "moved": moved}


def _is_on_rows(model: Any, examples: Tensor) -> bool:
    """Whether coefficients correspond to `examples`. A user's loss function may drop rows."""
    has_kernel = isinstance(model, KernelParametrization)
    return has_kernel and model.on_rows and model.features == len(examples)


def _nearest_examples(centres: Tensor, rows: LayerRows, shards: Shards) -> Tensor:
    """The example whose features are nearest to each centre, among the rows of all ranks."""
    centres = centres.double()
    height = chunk_length(max(centres.shape))
    tiles = zip(rows.features.split(height), rows.examples.split(height), strict=True)

    found = []
    for features, examples in tiles if len(rows.features) else ():
        distances, places = torch.cdist(centres, features.to(centres)).min(1)
        found.append((distances.cpu(), examples.cpu()[places.cpu()]))
    found = [pair for part in shards.gather(found) for pair in part]

    distances, examples = map(torch.stack, zip(*found, strict=True))
    return examples.gather(0, distances.argmin(0, keepdim=True))[0]
