"""Which terms would be found again: stability selection, and StARS for a graph."""

from __future__ import annotations

import math
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import inputs
from ..errors import InputError
from ..fitting import binding
from ..fitting.progress import delayed_bar
from ..fitting.solving import require_size
from ..fitting.solving import solve as solve_one
from ..losses import GaussianGraphical
from ..losses.base import Loss, objective_of, shards_of
from ..losses.linear_model import LinearModel, row_loss
from ..penalties.base import Penalty
from ..results import plots
from ..results.refits import fit_on
from ..results.solution import Solution, State, state_of
from ..runtime.state import full_precision
from ..solvers.failures import public_errors
from ..solvers.problem import Problem
from ..validation.scores import holds_rows
from . import solving
from .batch import reweighted, subsample
from .stars import stable_edges
from .subsamples import Halves, halves
from .vectorized import vectorizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

THRESHOLD = 0.75
_SELECTED_SHARE = 0.8
"""By default each subsample selects the root of this share of the candidates. Under one false
selection is then expected at a threshold of 0.9 (Meinshausen and Bühlmann 2010)."""


class Stability:
    """How often each term was selected on subsamples of the rows.

    `frequencies` maps each name that was ever selected to its share, the most frequent first. `lam`
    is the subsamples' λ, or their median. `solution` is refitted on all the rows, with the terms of
    `selected()` and a small ridge.
    """

    _given = 0.0
    """The sum of the frequencies of the unpenalised terms, which no fit selects."""

    def __init__(
        self,
        frequencies: dict[str, float],
        lam: float,
        solution: Solution,
        candidates: int | None,
        given: float,
    ) -> None:
        self.frequencies = frequencies
        self.lam = lam
        self.solution = solution
        self._candidates = candidates
        self._given = given

    def selected(self, threshold: float = THRESHOLD) -> list[str]:
        """The names whose frequency is at least `threshold`."""
        threshold = inputs.number("threshold", threshold, 0, 1, "(]")
        return [name for name, share in self.frequencies.items() if share >= threshold]

    def false_selections(self, threshold: float = THRESHOLD) -> float:
        """A bound on the expected number of false terms in `selected(threshold)`.

        It is q²/((2·threshold − 1)·p), for q terms selected of p penalised ones. A term is false
        if it is selected no more often than at random (Shah and Samworth 2013).
        """
        threshold = inputs.number("threshold", threshold, 0.5, 1, "(]")
        if self._candidates is None:
            raise InputError("StARS has no such bound; give tp.stability a size=, to use halves")
        selected = sum(self.frequencies.values()) - self._given
        return selected**2 / ((2 * threshold - 1) * max(1, self._candidates))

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
    Whole-number weights and trials count observations, which are split between the subsamples. With
    any other weights, a row stays whole.

    Args:
        loss: a built-in loss that holds its rows, or a `ModuleLoss`.
        penalty: by default `Lasso()`.
        subsamples: how many fits. Halves come in pairs, so an odd number is rounded up.
        size: the terms in each fit, with any unpenalised ones. By default it is those, and
            √(0.8·p) of the p others.
        seed: seeds the choice of rows.
        progress: whether a run of over two seconds shows a bar.

    Returns:
        Each term's frequency, and a model of the stable terms.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> import torchpath as tp
        >>> X, y = load_diabetes(return_X_y=True)
        >>> sorted(tp.stability(tp.losses.LeastSquares(X, y), size=2).selected())
        ['2', '8']
    """
    penalty = binding.checked(loss, penalty)
    count = inputs.count("subsamples", subsamples, 2)
    if not holds_rows(loss):
        raise InputError(
            "loss must be a built-in loss that holds its rows, to be subsampled; for a model of "
            "your own, use tp.losses.ModuleLoss"
        )
    seed = inputs.count("seed", seed, 0)
    shards = shards_of(loss)
    with shards.together(), public_errors():
        shards.require_same(subsamples=count, size=size)
        draws = np.random.default_rng(shards.gather(seed)[0])
        whole = binding.bind(objective_of(loss), penalty)
        if whole.parametrization.is_kernel:
            raise InputError(
                "a support vector is a row, which half of the subsamples lack; use tp.sparsify"
            )

        free = (whole.terms.weights == 0) & whole.allowed
        unpenalised = whole.terms.of(free.nonzero()[:, 0])
        if isinstance(loss, GaussianGraphical) and size is None:
            candidates = None
            supports, lam = stable_edges(loss, penalty, whole, count, draws, progress)
        else:
            candidates = whole.candidates - len(unpenalised)
            size = _size(whole, size, len(unpenalised))
            parts = halves(loss, count, draws)
            supports, lam = _on_halves(loss, penalty, whole, parts, size, progress)

        counts = Counter(term for support in supports for term in sorted(support))
        shares = {term: times / len(supports) for term, times in counts.most_common()}
        fit = fit_on(whole, [term for term, share in shares.items() if share >= THRESHOLD])
        solution = Solution(State(fit, whole.parametrization, whole.terms, whole))
    names = [whole.terms.describe(term, whole.parametrization) for term in shares]
    if len(set(names)) < len(names):
        raise InputError("two columns have one name, so their frequencies cannot be told apart")
    frequencies = dict(zip(names, shares.values(), strict=True))
    given = sum(shares.get(term, 0.0) for term in unpenalised)
    return Stability(frequencies, lam, solution, candidates, given)


def _size(whole: Problem, size: int | None, unpenalised: int) -> int:
    """The terms in each fit, with those that are `unpenalised` and so in all of them."""
    noun = whole.terms.noun(whole.parametrization)
    if size is None:
        chosen = round(math.sqrt(_SELECTED_SHARE * (whole.candidates - unpenalised)))
        return unpenalised + chosen
    size = inputs.count("size", size, 1)
    if size <= unpenalised:
        raise InputError(
            f"size is {size}, but {unpenalised} {noun} are unpenalised and always active, which "
            "leaves none to select; raise it"
        )
    require_size(whole, size)
    return size


def _on_halves(
    loss: Any, penalty: Penalty, whole: Problem, parts: Halves, size: int, progress: bool
) -> tuple[list[frozenset[int]], float]:
    """The terms of each half, and their median λ. A half may fall short of `size` unannounced,
    as the bound on false selections counts what was selected."""
    if isinstance(loss, LinearModel) and row_loss(loss) and vectorizes(penalty):
        problems = reweighted(loss, *parts)
        found = solving.solve(problems, penalty, None, size, progress, grad=False, exact_size=False)
        fitted = [i for i in range(len(found)) if i not in found.errors]
        coefs = found.coef[fitted].cpu().numpy()
        supports = [frozenset(np.flatnonzero(row).tolist()) for row in coefs]
        return supports, float(found.lam[fitted].median())

    supports = []
    lambdas = []
    start = None
    for i in delayed_bar("subsampling", progress, range(len(parts.shares))):
        half = subsample(loss, *parts, i)
        try:
            start = solve_one(
                half, penalty, size=size, start=start, progress=False, on_short=lambda _: None
            )
        except InputError as error:
            raise InputError(f"in a half of the rows, {error}") from error
        supports.append(whole.terms.of(state_of(start).node.support()))
        lambdas.append(start.lam)
    return supports, float(np.median(lambdas))
