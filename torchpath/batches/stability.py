"""Which terms would be found again: stability selection, and StARS for a graph."""

from __future__ import annotations

import math
import warnings
from collections import Counter
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import torch
from torch import Tensor

from .. import inputs
from ..budgets.selection import Selection
from ..errors import Halt, InputError, PathError
from ..fitting import binding
from ..fitting.folds import dealt
from ..fitting.progress import delayed_bar
from ..fitting.solving import require_size
from ..fitting.solving import solve as solve_one
from ..inputs.state import full_precision
from ..losses import GaussianGraphical
from ..losses.base import Loss, objective_of, replaced, shards_of
from ..losses.linear_model import LinearModel, row_loss, traits_of
from ..penalties.base import Penalty
from ..results import plots
from ..results.solution import Solution, State, state_of
from ..solvers.minima import descend
from ..solvers.origin import origin
from ..solvers.problem import Problem
from ..trackers.refit import ridged_accuracy
from . import solving
from .batch import reweighted
from .vectorized import vectorizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

THRESHOLD = 0.75
_SELECTED_SHARE = 0.8
"""By default each subsample selects the root of this share of the candidates. Under one false
selection is then expected at a threshold of 0.9 (Meinshausen and Bühlmann 2010)."""
_INSTABILITY = 0.05
"""StARS's limit on the mean of 2·θ·(1 − θ) over the edges (Liu, Roeder and Wasserman 2010)."""
_STEP, _NEAR, _DEPTH = 0.7, 1.03, 1e-3
"""λ falls by this factor until the limit is crossed, and is then found to within this ratio."""
_COUNTING = 1e-4
"""The accuracy of a solution of which only the support is counted."""


class Stability:
    """How often each term was selected on subsamples of the rows.

    `frequencies` maps each name that was ever selected to its share, the most frequent first. `lam`
    is the subsamples' λ, or their median. `solution` is refitted on all the rows, with the terms of
    `selected()` and `sparsify`'s small ridge.
    """

    def __init__(
        self, frequencies: dict[str, float], lam: float, solution: Solution, candidates: int | None
    ) -> None:
        self.frequencies, self.lam, self.solution = frequencies, lam, solution
        self._candidates = candidates

    def selected(self, threshold: float = THRESHOLD) -> list[str]:
        """The names whose frequency is at least `threshold`."""
        threshold = inputs.number("threshold", threshold, 0, 1, "(]")
        return [name for name, share in self.frequencies.items() if share >= threshold]

    def false_selections(self, threshold: float = THRESHOLD) -> float:
        """A bound on the expected number of false terms in `selected(threshold)`.

        It is q²/((2·threshold − 1)·p), for q terms selected of p. A term counts as false if it is
        selected no more often than at random (Shah and Samworth 2013).
        """
        threshold = inputs.number("threshold", threshold, 0.5, 1, "(]")
        if self._candidates is None:
            raise InputError("StARS has no such bound; give tp.stability a size=, to use halves")
        return sum(self.frequencies.values()) ** 2 / (
            (2 * threshold - 1) * max(1, self._candidates)
        )

    def plot(self, threshold: float = THRESHOLD, *, ax: Axes | None = None) -> Axes:
        """Draw the highest frequencies, with those that reach `threshold` in colour."""
        return plots.frequencies(self.frequencies, threshold, len(self.selected(threshold)), ax)

    def __repr__(self) -> str:
        return f"Stability(λ = {self.lam:.3g}, selected at {THRESHOLD}: {self.solution!r})"


@full_precision()
def stability(
    loss: Loss,
    penalty: Penalty | None = None,
    *,
    subsamples: int = 100,
    size: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Stability:
    """The features, groups or edges that are selected again and again on subsamples of the rows.

    A linear model is fitted with `size` terms on complementary halves, stratified by class. A graph
    is fitted at the least λ at which its edges are still stable (StARS), unless a size is given.

    Args:
        loss: a built-in loss that holds its rows.
        penalty: by default `Lasso()`.
        subsamples: how many fits. Halves come in pairs, so an odd number is rounded up.
        size: the terms in each fit; by default the root of 0.8 of the candidates.
        seed: that of the subsamples.
        progress: whether a run of over two seconds shows a bar.
    """
    penalty, count = binding.checked(loss, penalty), inputs.count("subsamples", subsamples, 2)
    if not isinstance(loss, LinearModel | GaussianGraphical) or loss.weights is None:
        raise InputError("loss must be a built-in loss that holds its rows, to be subsampled")
    draws = np.random.default_rng(inputs.count("seed", seed, 0))
    with shards_of(loss).together():
        whole = binding.bind(objective_of(loss), penalty)
        if whole.parametrization.is_kernel:
            raise InputError(
                "a support vector is a row, which half of the subsamples lack; use tp.sparsify"
            )
        if isinstance(loss, GaussianGraphical) and size is None:
            (supports, lam), candidates = _stars(loss, penalty, whole, count, draws, progress), None
        else:
            candidates = whole.candidates
            size = (
                round(math.sqrt(_SELECTED_SHARE * candidates))
                if size is None
                else inputs.count("size", size, 1)
            )
            require_size(whole, size)
            supports, lam = _on_halves(
                loss, penalty, whole, _halves(loss, count, draws), size, progress
            )
        counts = Counter(term for support in supports for term in sorted(support))
        shares = {term: times / len(supports) for term, times in counts.most_common()}
        solution = _refitted(whole, [term for term, share in shares.items() if share >= THRESHOLD])
    names = [whole.terms.describe(term, whole.parametrization) for term in shares]
    if len(set(names)) < len(names):
        raise InputError("two columns have one name, so their frequencies cannot be told apart")
    return Stability(dict(zip(names, shares.values(), strict=True)), lam, solution, candidates)


def _halves(loss: Any, count: int, draws: np.random.Generator) -> Tensor:
    """Masks (subsamples, rows), in complementary pairs, that halve every class."""
    counted = (loss.weights > 0).cpu().numpy()
    strata = traits_of(loss).strata if isinstance(loss, LinearModel) else None
    codes = np.zeros(len(counted)) if strata is None else strata.cpu().numpy()
    first = np.array([dealt(2, codes, counted, draws) == 0 for _ in range(-(-count // 2))])
    return torch.from_numpy(np.concatenate([first, ~first])).to(loss.weights.device)


def _on_halves(
    loss: Any, penalty: Penalty, whole: Problem, masks: Tensor, size: int, progress: bool
) -> tuple[list[frozenset[int]], float]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*asked for are active")  # The bound counts what was.
        if isinstance(loss, LinearModel) and row_loss(loss) and vectorizes(penalty):
            found = solving.solve(reweighted(loss, masks), penalty, None, size, progress, False)
            fitted = [i for i in range(len(found)) if i not in found.errors]
            supports = [
                frozenset(np.flatnonzero(row).tolist()) for row in found.coef[fitted].cpu().numpy()
            ]
            return supports, float(found.lam[fitted].median())
        supports, lambdas, start = [], [], None
        for mask in delayed_bar("subsampling", progress, masks):
            try:
                half = replaced(loss, weights=loss.weights * mask)
                start = solve_one(half, penalty, size=size, start=start, progress=False)
            except InputError as error:
                raise InputError(f"in a half of the rows, {error}") from error
            supports.append(whole.terms.of(state_of(start).node.support()))
            lambdas.append(start.lam)
    return supports, float(np.median(lambdas))


def _stars(
    loss: GaussianGraphical,
    penalty: Penalty,
    whole: Problem,
    count: int,
    draws: np.random.Generator,
    progress: bool,
) -> tuple[list[frozenset[int]], float]:
    """The subsamples' edges at the least λ before their instability passes its limit."""
    weights = cast(Tensor, loss.weights)
    counted = (weights > 0).nonzero()[:, 0]
    rows = max(2, int(min(10 * math.sqrt(len(counted)), 0.8 * len(counted))))
    problems = []
    for _ in range(count):
        some = counted[torch.from_numpy(draws.permutation(len(counted))[:rows]).to(counted.device)]
        kept = torch.zeros_like(weights).index_copy(0, some, weights[some])
        problems.append(binding.bind(objective_of(replaced(loss, weights=kept)), penalty))
    nodes = [origin(problem)[0] for problem in problems]
    first = max(node.lam for node in nodes)
    high, low = first, 0.0
    with delayed_bar("subsampling", progress, unit=" fits") as bar:
        while high > max(_NEAR * low, _DEPTH * first):
            lam, trial = math.sqrt(high * low) if low else _STEP * high, []
            try:
                for problem, node in zip(problems, nodes, strict=True):
                    trial.append(
                        node
                        if lam >= node.lam
                        else next(descend(problem, node, [(lam, True)], _COUNTING))
                    )
                    problem.warm_start = None
                    bar.update()
            except (Halt, PathError) as error:
                raise PathError(f"a subsample has no solution at λ = {lam:g}: {error}") from None
            shares = (
                np.array([*Counter(t for n in trial for t in whole.terms.of(n.support())).values()])
                / count
            )
            if 2 * (shares * (1 - shares)).sum() > _INSTABILITY * whole.candidates:
                low = lam
            else:
                high, nodes = lam, trial
    return [whole.terms.of(node.support()) for node in nodes], high


def _refitted(problem: Problem, terms: list[int]) -> Solution:
    start, term = origin(problem)[0], problem.terms.term
    support, unit = torch.isin(term, term.new_tensor(terms)).nonzero()[:, 0], start.lam or 1.0
    fit = Selection(problem, len(terms), False, None).fitted(
        start, support, unit, ridged_accuracy(problem)
    )
    return Solution(State(fit.result(unit), problem.parametrization, problem.terms, problem))
