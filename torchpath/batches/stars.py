"""StARS: the smallest λ at which a graph's edges are stable (Liu, Roeder and Wasserman 2010)."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch

from ..errors import Halt, InputError, PathError
from ..fitting import binding
from ..fitting.progress import delayed_bar
from ..losses import GaussianGraphical
from ..losses.base import objective_of, replaced
from ..penalties.base import Penalty
from ..solvers.minima import follow
from ..solvers.nodes import Node
from ..solvers.origin import origin
from ..solvers.problem import Problem
from .subsamples import small_subsamples

_INSTABILITY = 0.05
"""The limit on the mean over the edges of 2·θ·(1 − θ), where θ is an edge's frequency."""
_STEP = 0.7
"""λ falls by this factor until the limit is crossed."""
_RESOLUTION = 1.03
"""The λ at which the limit is crossed is found to within this ratio."""
_DEPTH = 1e-3
"""The search ends at this fraction of the first knot."""
_COUNTING_ACCURACY = 1e-4
"""Solver tolerance. It can be loose, because only the support of a solution is used."""
_KEPT_ENTRIES = 2**20
"""The subsamples' problems are cached if their covariances have at most this many entries in all.

Larger ones are rebuilt at each λ, which costs little compared with solving them.
"""


def stable_edges(
    loss: GaussianGraphical,
    penalty: Penalty,
    whole: Problem,
    count: int,
    draws: np.random.Generator,
    progress: bool,
) -> tuple[list[frozenset[int]], float]:
    """The edges of `count` subsamples, at the last λ before the instability exceeds its limit."""
    problem_of = _subproblems(loss, penalty, count, draws)
    nodes = [origin(problem_of(i))[0] for i in range(count)]
    first = max(node.lam for node in nodes)
    if first == math.inf:
        raise InputError(
            "no λ makes every edge zero under this penalty, so StARS cannot start; pass size="
        )

    stable = first
    unstable = 0.0
    with delayed_bar("subsampling", progress, unit=" fits") as bar:
        while stable > max(_RESOLUTION * unstable, _DEPTH * first):
            lam = math.sqrt(stable * unstable) if unstable else _STEP * stable
            trial = []
            for i, node in enumerate(nodes):
                trial.append(node if lam >= node.lam else _solved(problem_of(i), node, lam))
                bar.update()
            if _instability(trial, whole) > _INSTABILITY:
                unstable = lam
            else:
                stable = lam
                nodes = trial
    return [whole.terms.of(node.support()) for node in nodes], stable


def _subproblems(
    loss: GaussianGraphical, penalty: Penalty, count: int, draws: np.random.Generator
) -> Callable[[int], Problem]:
    """A function from the number of a subsample to its problem."""
    data = loss.data
    assert data is not None
    subsamples = small_subsamples(loss, count, draws)

    @lru_cache(maxsize=count if count * loss.size**2 <= _KEPT_ENTRIES else 0)
    def problem_of(i: int) -> Problem:
        rows, weights = (torch.from_numpy(part).to(data.device) for part in subsamples[i])
        part = replaced(loss, data=data[rows], weights=weights)
        return binding.bind(objective_of(part), penalty)

    return problem_of


def _solved(problem: Problem, start: Node, lam: float) -> Node:
    try:
        node = next(follow(problem, start, [(lam, True)], _COUNTING_ACCURACY))
    except (Halt, PathError) as error:
        raise PathError(f"a subsample has no solution at λ = {lam:g}: {error}") from None
    problem.warm_start = None
    return node


def _instability(nodes: list[Node], whole: Problem) -> float:
    """The probability that two subsamples disagree on an edge."""
    counts = Counter(term for node in nodes for term in whole.terms.of(node.support()))
    shares = np.array([*counts.values()]) / len(nodes)
    return float(2 * (shares * (1 - shares)).sum()) / max(1, whole.candidates)
