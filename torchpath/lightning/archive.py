"""The solution of every trace, stored in the compact form that files use."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..networks.batches import leaves
from ..results.checkpoints import decoded, encoded
from ..results.solution import Solution, State, detached, state_of

CHECKPOINT_BYTES = 2**22
"""Most bytes that past solutions add to a checkpoint. This is small compared with a network."""


@dataclass(frozen=True, eq=False)
class Archived:
    content: dict[str, Any]
    own: dict[str, Any]
    """A custom kernel or link function, which a checkpoint cannot store."""

    @classmethod
    def of(cls, solution: Solution) -> Archived:
        on_host = detached(solution).to("cpu")
        return cls(encoded(state_of(on_host).record()), on_host.__getstate__()["own"])

    def solution(self, kernel: Any) -> Solution:
        record = decoded(self.content, kernel)
        parametrization = replace(record.parametrization, **self.own)
        return Solution(State.of(replace(record, parametrization=parametrization)))


def latest_within(archive: tuple[Archived | None, ...], room: float) -> list[dict[str, Any] | None]:
    """The contents of the latest entries that fit in `room` bytes, and None for the others."""
    contents = []
    for entry in reversed(archive):
        content = None if entry is None else entry.content
        room -= sum(leaf.nbytes for leaf in leaves(content) if isinstance(leaf, Tensor))
        contents.append(content if room >= 0 else None)
    return contents[::-1]
