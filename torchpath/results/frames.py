"""Solutions as a pandas frame."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch

from ..objectives.graph_parametrization import GraphParametrization
from ..objectives.module_parametrization import ModuleParametrization
from .solution import Solution, state_of


def coefficients(solutions: Iterable[Solution]) -> Any:
    """The coefficients as a pandas frame, with a row for each solution."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas; install it, or use path.coefs()") from error
    lambdas = []
    rows = []
    for solution in solutions:
        model = state_of(solution).parametrization
        coef = solution.coef
        lambdas.append(solution.lam)
        rows.append(
            coef.triu(1)[tuple(model.pairs)] if isinstance(model, GraphParametrization) else coef
        )
    table = torch.stack(rows).cpu()
    if isinstance(model, GraphParametrization) or model.is_kernel:
        used = table.flatten(0, -2).any(0).nonzero()[:, 0].tolist()
        name = model.feature_name if model.is_kernel else model.name
        table = table[..., used]
        columns = pandas.Index([name(j) for j in used])
    elif isinstance(model, ModuleParametrization):
        columns = pandas.Index(map(model.feature_name, range(model.features)))
    else:
        columns = pandas.Index(model.names or range(model.features))
    if table.ndim == 3:
        outputs = solution.classes or range(table.shape[1])
        columns = pandas.MultiIndex.from_product([outputs, columns], names=["output", "feature"])
    return pandas.DataFrame(table.flatten(1).numpy(), pandas.Index(lambdas, name="lambda"), columns)
