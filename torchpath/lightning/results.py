"""A callback's results, and their transfer to checkpoints and from spawned processes."""

from __future__ import annotations

import math
import multiprocessing
import os
import tempfile
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..penalties.base import Penalty
from ..results.checkpoints import STATE_VERSION, decoded, encoded, require_known_version
from ..results.path import Path, curve_of
from ..results.solution import Solution, State, detached, state_of
from ..runtime.state import full_precision
from ..runtime.transfer import Transfer
from .archive import CHECKPOINT_BYTES, Archived, latest_within
from .support_vectors import has_moved_centres, movement


@dataclass(eq=False)
class Results:
    path: Path | Callable[[], Path] | None = None
    """The latest path, or a function that computes it if it has not been needed yet."""
    solution: Solution | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    mask: Tensor | None = None
    """The weights that are kept in a head that has been written."""
    fingerprint: str | None = None
    """A digest of the weights that the solution belongs to."""
    inherited: int = 0
    """Number of initial history entries that come from a run with a larger size."""
    archive: tuple[Archived | None, ...] = ()
    """The solutions of the latest traces. One that a checkpoint has left out is None."""
    parked: tuple[Solution, dict[str, Any]] | None = None
    """A solution that was moved to the host, and the state from which to restore its rows."""

    @property
    def traces(self) -> int:
        """The traces that count towards `max_traces` and a list of sizes."""
        return len(self.history) - self.inherited

    def traced_path(self) -> Path | None:
        if self.path is not None and not isinstance(self.path, Path):
            self.path = self.path()
        return self.path

    def leave_device(self) -> None:
        """Move the results to the host, since they hold their rows and training needs the memory.

        Rebuilding a loss takes passes over its rows, so that is deferred until a result is read.
        """
        solution = self.solution
        if solution is None or solution.coef.is_cpu:
            return
        transfer = Transfer("cpu", (Penalty,))
        self.solution = detached(solution).to("cpu")
        self.parked = self.solution, transfer(solution.__getstate__())
        if isinstance(self.path, Path):
            self.path = partial(_rebuilt, Path, transfer(self.path.__getstate__()))
        else:
            self.path = transfer(self.path)

    def solution_on(self, device: torch.device) -> Solution | None:
        """The solution on a device. Its rows stay where they are."""
        if self.solution is None:
            return None
        if self.solution.coef.device != device:
            return detached(self.solution).to(device)

        if self.parked is not None and self.parked[0] is self.solution:
            whole = _rebuilt(Solution, self.parked[1])
            # Recomputing it for a kernel takes a pass over all pairs.
            whole.kkt = self.solution.kkt
            self.solution = whole
        self.parked = None
        return self.solution

    def path_on(self, device: torch.device) -> Path | None:
        """The path on a device. Its rows stay where they are."""
        path = self.traced_path()
        if path is None or path.lambdas.device == device:
            return path
        return Path(curve_of(path).detached(), None).to(device)

    def archived(self) -> tuple[Archived | None, ...]:
        """An entry for each trace of the history. Older checkpoints hold none."""
        missing = len(self.history) - len(self.archive)
        return (None,) * missing + self.archive[max(0, -missing) :]

    def keep_first(self, count: int) -> None:
        """Forget the traces after the first `count`."""
        self.archive = self.archived()[:count]
        del self.history[count:]

    def add(
        self, path: Path | Callable[[], Path], solution: Solution, entry: dict[str, Any]
    ) -> None:
        before = self.history[-1]["active"] if self.history else []
        active = solution.active_names
        entry = entry | {"active": active, "terms": list(solution.active)}
        entry |= {"entered": _minus(active, before), "left": _minus(before, active)}
        if has_moved_centres(solution):
            last = self.archived()[-1] if self.history else None
            entry |= movement(solution, None if last is None else last.solution(None))

        self.path = path
        self.solution = solution
        self.archive = (*self.archived(), Archived.of(solution))
        self.history.append(entry)

    @full_precision()
    def state(self, room: float = CHECKPOINT_BYTES) -> dict[str, Any]:
        """Tensors and plain values alone, so that a checkpoint loads with weights_only=True."""
        return {
            "version": STATE_VERSION,
            "solution": self.solution and encoded(state_of(detached(self.solution)).record()),
            "solutions": latest_within(self.archive, room),
            "history": list(self.history),
            "mask": self.mask,
            "fingerprint": self.fingerprint,
            "inherited": self.inherited,
        }

    @classmethod
    @full_precision()
    def of(cls, state: dict[str, Any], kernel: Any) -> Results:
        """The inverse of `state`. The stored weights of a custom `kernel` are restored."""
        require_known_version(state)
        path, solution = (state.get(k) and decoded(state[k], kernel) for k in ("path", "solution"))
        return cls(
            None if path is None else Path(path, None),
            None if solution is None else Solution(State.of(solution)),
            list(state["history"]),
            state["mask"],
            state.get("fingerprint"),
            state.get("inherited", 0),
            tuple(content and Archived(content, {}) for content in state.get("solutions", ())),
        )


def _rebuilt(kind: type[Any], state: dict[str, Any]) -> Any:
    result = object.__new__(kind)
    result.__setstate__(state)
    return result


def _minus(names: list[str], others: list[str]) -> list[str]:
    known = set(others)
    return [name for name in names if name not in known]


class Mailbox:
    """A file through which a spawned rank sends its results to its parent process.

    Lightning itself returns only the weights and the metrics.
    """

    def __init__(self) -> None:
        self.file = os.path.join(tempfile.gettempdir(), f"torchpath-{uuid.uuid4().hex}.pt")
        self.owner = self.reader = os.getpid()
        weakref.finalize(self, _discard, self.file, self.owner)

    def __deepcopy__(self, memo: dict[int, Any]) -> Mailbox:
        return Mailbox()

    @full_precision()
    def send(self, results: Results) -> None:
        parent = multiprocessing.parent_process()
        if parent is None or parent.pid != self.owner:
            return
        traced = results.traced_path()
        path = None if traced is None else encoded(curve_of(traced).detached())
        _discard(self.file, os.getpid())
        with open(os.open(self.file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as stream:
            torch.save(results.state(math.inf) | {"path": path}, stream)

    def receive(self, kernel: Any) -> Results | None:
        """The results sent since the last call. A forked rank reads the file but keeps it."""
        unread = os.getpid() == self.owner or os.getpid() != self.reader
        self.reader = os.getpid()
        if not (unread and os.path.exists(self.file)):
            return None
        state = torch.load(self.file, weights_only=True, mmap=False)
        _discard(self.file, self.owner)
        return Results.of(state, kernel)


def _discard(file: str, owner: int) -> None:
    if os.getpid() == owner:
        with suppress(FileNotFoundError):
            os.remove(file)
