"""Choose the points on which a kernel model's centres start."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ...linalg.draws import generator
from ...objectives.parametrization import KernelParametrization
from ...solvers.problem import Problem
from .samples import Sampler
from .settings import KERNEL

Coordinates = Callable[[Tensor], Tensor]
"""Maps points to the space in which their distances are measured."""


class CandidateCentres:
    """The rows, or the user's own points, that the penalty allows as centres, in a random order.

    Unpenalised ones come first. A longer list starts with every shorter one.
    """

    def __init__(self, problem: Problem, sampler: Sampler) -> None:
        model = problem.parametrization
        assert isinstance(model, KernelParametrization)
        self.model = model

        def by_centre(mask: Tensor) -> Tensor:
            return mask.view(-1, model.outputs).any(1)[: model.features]

        weights = problem.terms.weights
        allowed = by_centre(problem.allowed & weights.isfinite())
        required = by_centre(weights == 0) & allowed
        self.required = int(required.sum())

        importance = torch.ones_like(model.factor)
        self.strata = torch.zeros_like(model.rows)
        if model.on_rows:
            importance[sampler.numbers] = sampler.importance
            if sampler.strata is not None:
                self.strata[sampler.numbers] = sampler.strata
        # Sorting exponential waiting times draws by importance, without replacement.
        times = torch.from_numpy(generator().exponential(size=len(allowed))).to(importance)
        times = (times / importance).masked_fill(required, -1.0)
        index = allowed.nonzero()[:, 0]
        self.order = index[times[index].argsort(stable=True)]

    def first(self, count: int) -> Tensor:
        """The unpenalised candidates, and `count` more."""
        return self.order[: self.required + count]

    def points(self, count: int, coordinates: Coordinates) -> Tensor:
        """Those of the candidates that `spread` gives, in the caller's units."""
        return self._points(self.spread(count, coordinates))

    def _points(self, numbers: Tensor) -> Tensor:
        assert self.model.points is not None
        return self.model.points[numbers].double()

    def spread(self, count: int, coordinates: Coordinates | None) -> Tensor:
        """`count` candidates that cover each class.

        The classes take turns at greedy k-means++ (Arthur and Vassilvitskii 2007): of a few
        candidates that are drawn by their squared distance from the class's centres, the one that
        lowers the distances most is taken. With no `coordinates` the draws are uniform.
        """
        pool = self.first(max(KERNEL.sample_rows, 4 * count))
        places = self.model.factor.new_zeros(len(pool), 1)
        if coordinates is not None:
            places = coordinates(self._points(pool))
        strata = self.strata[pool]
        cover = _Cover(places, strata)

        chosen = [cover.take(pool.new_full((1,), number)) for number in range(self.required)]
        turns = _turns(strata[self.required :])[: max(0, count - self.required)]
        chosen += [cover.take(cover.trials(stratum)) for stratum in turns]
        return pool[torch.cat(chosen)]


class _Cover:
    """Each point's squared distance from the nearest centre of its own class."""

    def __init__(self, places: Tensor, strata: Tensor) -> None:
        self.places = places - places.mean(0)
        self.lengths = self.places.square().sum(1)
        self.strata = strata
        self.random = generator()
        self.tiny = torch.finfo(places.dtype).tiny
        self.squares = torch.ones_like(self.lengths) * (4 * self.lengths.max() + self.tiny)
        self.taken = torch.zeros_like(strata, dtype=torch.bool)

    def trials(self, stratum: int) -> Tensor:
        """A few points of a class that are no centres yet, drawn by their squared distances."""
        times = self.random.exponential(size=(KERNEL.trials, len(self.places)))
        keys = self.squares / torch.from_numpy(times).to(self.places)
        return keys.where((self.strata == stratum) & ~self.taken, -1.0).argmax(1)

    def take(self, trials: Tensor) -> Tensor:
        """Make the best of some points a centre, and return its number."""
        new = self.lengths[trials, None] + self.lengths - 2 * self.places[trials] @ self.places.T
        nearer = torch.minimum(self.squares, new.clamp_min(self.tiny))
        squares = nearer.where(self.strata == self.strata[trials, None], self.squares)
        # Plain distances are compared, since their squares would favour outliers.
        best = (squares.sqrt() - self.squares.sqrt()).sum(1).argmin(0, keepdim=True)
        self.squares = squares[best][0]
        self.taken.index_fill_(0, trials[best], True)
        return trials[best]


def _turns(strata: Tensor) -> list[int]:
    """The classes in turn, commonest first, until each has had a turn for each of its members."""
    counts = strata.bincount().tolist()
    turns = [(turn, -count, k) for k, count in enumerate(counts) for turn in range(count)]
    return [k for *_, k in sorted(turns)]
