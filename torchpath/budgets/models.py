"""The most accurate model that we can find with a given number of terms. Start reading here.

Two things decide it: which terms are kept, and how far their weights are held back from the noise.

- The rows choose the shrinkage, on models with no budget (`tuning`). The best of those is a
  teacher, and the sparse model is fitted to its predictions (`shrinkage`).
- Terms come in by their gradients, and go out by what their loss would cost (`selection`).

`search` joins the two. Two kinds of problem have more structure to use: a kernel's support vectors
can leave the rows (`pursuit`), and least squares has one Hessian for all outputs (`covariance`).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

from ..losses.base import Loss
from ..losses.linear_model import LinearModel
from ..results.solution import Solution
from ..solvers.problem import Problem
from .covariance import by_covariance, shares_one_hessian
from .kernel.pursuit import kernel_models
from .request import Request
from .search import searched


def budget_models(loss: Loss, problem: Problem, request: Request) -> Iterator[Solution]:
    """A model for each of the request's sizes. `problem` is `loss` with the request's penalty."""
    if problem.parametrization.is_kernel:
        return kernel_models(cast(LinearModel, loss), problem, request)
    if shares_one_hessian(problem, request.sizes[-1]):
        return by_covariance(problem, request)
    return searched(loss, problem, request)
