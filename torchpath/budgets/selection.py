"""Choose a given number of terms: let in more than that by their gradients, and prune them.

1. Start from a pool of terms, and grow it to twice the size.
2. Fit the pool, and prune it to the size by backward elimination.
3. Repeat from what is left, while that lowers the loss.
4. Fit the last support exactly.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..results.refits import Refit, takes_ridge
from ..solvers.nodes import Node
from ..solvers.problem import Problem
from .fits import Fitter, RoughFit
from .ranking import ABSENT, Ranking
from .rows import classifies
from .settings import SEARCH

_REFILLS = 10
"""Rounds that replace the terms which a fit has left at a bound of zero."""


class Selection:
    """A search for `size` terms. The penalty of `lasso` says how steep a gradient is."""

    def __init__(self, ranking: Ranking, fitter: Fitter, lasso: Problem, size: int) -> None:
        self.ranking = ranking
        self.fitter = fitter
        self.lasso = lasso
        self.size = size
        self.wide = 2 * size
        """The number of terms among which a round chooses."""

    def run(self, pool: Node, alternative: Tensor | None = None) -> Refit:
        """The fit on the best support that is found from a `pool`, or from an `alternative` one."""
        fitter = self.fitter
        fit = self._pruned(self._pooled(pool))
        if alternative is not None:
            fit = min(fit, fitter.rough(fit.node, alternative), key=fitter.value)
        for _ in range(SEARCH.exchanges if takes_ridge(fitter.problem) else 0):
            fit = self._settled(fit)
            other = self._pruned(self._grown(fit, self.wide))
            gain = fitter.value(fit) - fitter.value(other)
            if not gain > 0 or torch.equal(other.node.index, fit.node.index):
                break
            fit = other
        return self._finished(self._settled(fit))

    def _settled(self, fit: RoughFit) -> RoughFit:
        """Adapt the ridge to the fit, and refit for as long as that cuts the ridge sharply.

        A ridge that is far too large hides how small the noise is. A classifier is not refitted,
        since that would only scale up the weights of separable classes.
        """
        fitter = self.fitter
        for _ in range(SEARCH.ridge_updates):
            before = fitter.shrinkage.ridge
            fitter.adapt(fit)
            if fitter.shrinkage.ridge >= SEARCH.settled * before or classifies(fitter.objective):
                break
            fit = fitter.rough(fit.node, self._filled(fit))
        return fit

    def _count(self, fit: RoughFit) -> int:
        return self.ranking.count(fit.node.support())

    def steepest(self, fit: RoughFit, count: int) -> Tensor:
        """The fit's own terms, and those of steepest gradient, up to `count` in all."""
        slopes = self.lasso.termwise.entry_lambda(self.fitter.gradient(fit))
        scores = slopes.clamp_min(0).square().index_fill_(0, fit.node.support(), math.inf)
        return self.ranking.best(scores, count)

    def largest(self, node: Node, count: int) -> Tensor:
        """The `count` terms that are largest in standardized units, made up by gradient."""
        support = node.support()
        filled = self.steepest(self.fitter.at(node), count)
        scores = self.ranking.scores(filled, node.values.new_zeros(len(filled)))
        scores[support] = node.on(support).square() * self.fitter.objective.information(support)
        return self.ranking.best(scores, count)

    def _pooled(self, pool: Node) -> RoughFit:
        """A fit with about twice the size or more. A small pool doubles until it is that large."""
        offered = self.ranking.count(pool.support())
        count = max(min(offered, SEARCH.pool * self.size), self.ranking.always_kept, 1)
        if 2 * count >= self.wide:  # One doubling would do, so the first fit takes it.
            count = max(count, self.wide)
        fit = self.fitter.rough(pool, self.largest(pool, count))
        while count < self.wide:
            count = min(2 * count, self.wide)
            fit = self._grown(fit, count)
        return fit

    def _grown(self, fit: RoughFit, count: int) -> RoughFit:
        return self.fitter.rough(fit.node, self.steepest(fit, count))

    def _pruned(self, fit: RoughFit) -> RoughFit:
        """The fit on `size` of a fit's terms. At most half of them go between two fits."""
        while (count := self._count(fit)) > self.size:
            left = self.size if count <= self.wide else max(self.size, count // 2)
            free_places = left - self.ranking.always_kept
            saliency = self.fitter.saliency(fit, free_places).clamp_min(0).nan_to_num(0.0, math.inf)
            scores = self.ranking.scores(
                fit.node.index, saliency.where(fit.node.values != 0, ABSENT)
            )
            fit = self.fitter.rough(self.fitter.softened(fit.node), self.ranking.best(scores, left))
        return fit

    def _finished(self, fit: RoughFit) -> Refit:
        """The exact fit. Where it leaves terms at a bound of zero, others take their places."""
        support = self._filled(fit)
        for _ in range(_REFILLS):
            exact = self.fitter.exact(fit.node, support)
            if len(support) == int(self.ranking.candidates[exact.node.support()].sum()):
                break
            fit = self.fitter.at(exact.node)
            tried = support
            support = self.steepest(fit, self.size)
            if torch.equal(support, tried):
                break
        return exact

    def _filled(self, fit: RoughFit) -> Tensor:
        """The fit's support, with more terms if it is short."""
        support = fit.node.support()
        support = support[self.ranking.candidates[support]]
        whole = not self.ranking.grouped and len(support) == self.size * self.ranking.outputs
        return support if whole else self.steepest(fit, self.size)
