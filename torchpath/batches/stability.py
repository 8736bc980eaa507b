"""Stability selection, and StARS for graphs."""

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
"""By default each subsample selects √(_SELECTED_SHARE·p) of p candidates.

Under one false selection is then expected at a threshold of 0.9 (Meinshausen and Bühlmann 2010).
"""


class Stability:
    """The result of `stability`: how often each term was selected on subsamples of the rows.

    Attributes:
        frequencies: a dictionary from the name of each term that was ever selected to the fraction
            of subsamples that selected it, in decreasing order.
        lam: the λ of the subsamples, or the median if they differ.
        solution: a model with the terms of `selected()`, refitted on all the rows with a small
            ridge.
    """

    _given = 0.0
    """The sum of the frequencies of the unpenalised terms, which do not count as selections."""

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
        """An upper bound on the expected number of false selections in `selected(threshold)`.

        The bound is q²/((2·threshold − 1)·p), where p is the number of penalised terms and q is the
        mean number that a subsample selects. A selection counts as false if the term is chosen no
        more often than at random (Shah and Samworth 2013).
        """
        threshold = inputs.number("threshold", threshold, 0.5, 1, "(]")
        if self._candidates is None:
            raise InputError(
                "StARS gives no bound on false selections; pass size= to tp.stability, which then "
                "uses complementary halves of the rows"
            )
        selected = sum(self.frequencies.values()) - self._given
        return selected**2 / ((2 * threshold - 1) * max(1, self._candidates))

    def plot(self, threshold: float = THRESHOLD, *, ax: Axes | None = None) -> Axes:
        """Plot the highest selection frequencies, and highlight those that reach `threshold`."""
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
    """Stability selection: find the features, groups or edges that most subsamples select.

    A linear model is fitted with `size` terms on pairs of complementary halves of the rows,
    stratified by class. For a graph without a `size`, the method is StARS: it uses the smallest λ
    at which the edges are still stable across subsamples.

    Integer weights and binomial trials are treated as counts of observations, which are divided
    among the subsamples. With any other weights, each row is sampled as a whole.

    Args:
        loss: a built-in loss that holds its rows, or a `ModuleLoss`.
        penalty: the penalty. The default is `Lasso()`.
        subsamples: the number of subsamples. Halves come in pairs, so an odd number is rounded up.
        size: the number of terms in each fit, including any unpenalised ones. The default is the
            unpenalised terms plus √(0.8·p), where p is the number of penalised terms.
        seed: the random seed for the subsamples.
        progress: whether to show a progress bar if the computation takes over two seconds.

    Returns:
        A `Stability`, with each term's selection frequency and a model of the stable terms.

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
            "loss must be a built-in loss that holds its rows, so that they can be "
            "subsampled; for a model of your own, use tp.losses.ModuleLoss"
        )
    seed = inputs.count("seed", seed, 0)
    shards = shards_of(loss)
    with shards.together(), public_errors():
        shards.require_same(subsamples=count, size=size)
        draws = np.random.default_rng(shards.gather(seed)[0])
        whole = binding.bind(objective_of(loss), penalty)
        if whole.parametrization.is_kernel:
            raise InputError(
                "stability does not support kernel models: a support vector is a row, and "
                "each row is missing from half of the subsamples; use tp.sparsify"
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
        raise InputError(
            "two columns have the same name, so their frequencies cannot be told apart; rename one"
        )
    frequencies = dict(zip(names, shares.values(), strict=True))
    given = sum(shares.get(term, 0.0) for term in unpenalised)
    return Stability(frequencies, lam, solution, candidates, given)


def _size(whole: Problem, size: int | None, unpenalised: int) -> int:
    """The number of terms in each fit, including the `unpenalised` ones."""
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
    """The selected terms of each half, and the median λ.

    There is no warning if a half falls short of `size`, because the bound on false selections uses
    the number that was actually selected.
    """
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
