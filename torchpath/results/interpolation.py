"""A curved path as cubic pieces, for use without its loss."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import torch
from torch import Tensor

from ..solvers.nodes import Node
from ..solvers.problem import Problem
from ..trackers.segment import Segment


def interpolate(upper: Node, lower: Node, lam: float) -> Tensor:
    """The values on `upper.index` at `lam`: by a cubic if `upper` has slopes, else by a line."""
    span = upper.lam - lower.lam
    s = (upper.lam - lam) / span
    end = lower.on(upper.index)
    line = (lam - lower.lam) / span * upper.values + s * end
    line = line.where(end != upper.values, end)  # A coefficient at a bound stays exactly there.
    if upper.slopes is None:
        return line
    first, last = upper.slopes * span - (end - upper.values)
    return line + s * (1 - s) * ((1 - s) * first - s * last)


def root(
    function: Callable[[float], float], at_zero: float, at_one: float, tolerance: float
) -> float:
    """A zero in [0, 1] of a function that changes sign there, by the Illinois method."""
    (a, fa) = (0.0, at_zero)
    (b, fb) = (1.0, at_one)
    for _ in range(100):
        if abs(fb) <= tolerance or abs(b - a) < 1e-15:
            break
        c = (a * fb - b * fa) / (fb - fa)
        fc = function(c)
        (a, fa) = (b, fb) if fc * fb < 0 else (a, fa / 2)
        (b, fb) = (c, fc)
    return b


def cubics(problem: Problem, nodes: Sequence[Node], accuracy: float) -> list[Node]:
    """Add slopes to the nodes, and bisect each segment until its cubics reach `accuracy`."""
    result: list[Node] = []
    for upper, lower in pairwise(nodes):
        jump = lower.lam >= upper.lam * (1 - 1e-8)
        if upper.slopes is not None or jump or not len(upper.index):
            result.append(upper)
            continue
        segment = Segment(problem, upper)
        slope = segment.slope(upper.lam, upper.values)
        result.extend(_pieces(segment, upper, slope, lower, None, accuracy, depth=12))
    return [*result, nodes[-1]]


def _pieces(
    segment: Segment,
    upper: Node,
    first: Tensor,
    lower: Node,
    last: Tensor | None,
    accuracy: float,
    depth: int,
) -> Iterator[Node]:
    end = lower.on(upper.index)
    span = upper.lam - lower.lam
    if lower.lam == 0:  # The Hessian may be singular there, so a parabola gives the slope.
        last = 2 * (end - upper.values) / span - first
    elif last is None:
        last = segment.slope(lower.lam, end)
    piece = replace(upper, slopes=torch.stack([first, last]))
    lam = upper.lam - span / 2
    guess = interpolate(piece, lower, lam)
    middle = segment.at(lam, guess)
    slope = segment.slope(lam, middle)
    # The value tests the even part of the cubic's error, and the slope its odd part.
    cubic_slope = 1.5 * (end - upper.values) / span - (first + last) / 4
    error = torch.maximum((middle - guess).abs(), (slope - cubic_slope).abs() * span / 8)
    if depth == 0 or error.max() <= accuracy * middle.abs().max():
        yield piece
        return
    between = replace(upper, lam=lam, values=middle, knot=False, kkt=None)
    yield from _pieces(segment, upper, first, between, slope, accuracy, depth - 1)
    yield from _pieces(segment, between, slope, lower, last, accuracy, depth - 1)
