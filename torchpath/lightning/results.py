"""What a callback has found, and how that gets into a checkpoint and out of a spawned process."""

from __future__ import annotations

import multiprocessing
import os
import tempfile
import uuid
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from .. import kernels
from ..errors import InputError
from ..objectives.parametrization import KernelParametrization
from ..penalties.base import Penalty
from ..results import storage
from ..results.path import Path, curve_of, moved_path
from ..results.record import Record
from ..results.solution import Solution, State, detached, moved_solution, state_of
from ..runtime.state import full_precision
from ..runtime.transfer import Transfer

STATE_VERSION = 2


@dataclass(eq=False)
class Results:
    path: Path | Callable[[], Path] | None = None
    """The latest path, or what traces it if nothing has needed it yet."""
    solution: Solution | None = None
    history: list[dict[str, Any]] = field(default_factory=list)
    mask: Tensor | None = None
    """The weights that are kept in a head that has been written."""
    fingerprint: str | None = None
    """A digest of the weights that the solution belongs to."""

    def traced_path(self) -> Path | None:
        if self.path is not None and not isinstance(self.path, Path):
            self.path = self.path()
        return self.path

    def leave_device(self) -> None:
        """Move the results to the host, since they hold their rows and training needs the room."""
        transfer = Transfer("cpu", (Penalty,))
        if self.solution is None or self.solution.coef.is_cpu:
            return
        self.solution = moved_solution(self.solution, transfer)
        path = self.path
        self.path = moved_path(path, transfer) if isinstance(path, Path) else transfer(path)

    def solution_on(self, device: torch.device) -> Solution | None:
        """The solution on a device. Its rows stay where they are."""
        if self.solution is None or self.solution.coef.device == device:
            return self.solution
        return detached(self.solution).to(device)

    def path_on(self, device: torch.device) -> Path | None:
        """The path on a device. Its rows stay where they are."""
        path = self.traced_path()
        if path is None or path.lambdas.device == device:
            return path
        return Path(curve_of(path).detached(), None).to(device)

    def add(
        self, path: Path | Callable[[], Path], solution: Solution, entry: dict[str, Any]
    ) -> None:
        before = self.history[-1]["active"] if self.history else []
        active = solution.active_names
        changes = {"entered": _minus(active, before), "left": _minus(before, active)}
        self.path = path
        self.solution = solution
        self.history.append(entry | {"active": active, "terms": list(solution.active)} | changes)

    @full_precision()
    def state(self) -> dict[str, Any]:
        """Tensors and plain values alone, so that a checkpoint loads with weights_only=True."""
        solution = self.solution and _encoded(state_of(detached(self.solution)).record())
        plain = {"history": list(self.history), "mask": self.mask, "fingerprint": self.fingerprint}
        return {"version": STATE_VERSION, "solution": solution, **plain}

    @classmethod
    @full_precision()
    def of(cls, state: dict[str, Any], kernel: Any) -> Results:
        """The inverse of `state`. A `kernel` of the user's own gets its weights back."""
        if state["version"] > STATE_VERSION:
            raise InputError(
                "the checkpoint's PathCallback state is from a newer torchpath; upgrade"
            )
        path, solution = (state.get(k) and _decoded(state[k], kernel) for k in ("path", "solution"))
        return cls(
            None if path is None else Path(path, None),
            None if solution is None else Solution(State.of(solution)),
            list(state["history"]),
            state["mask"],
            state.get("fingerprint"),
        )


def _minus(names: list[str], others: list[str]) -> list[str]:
    known = set(others)
    return [name for name in names if name not in known]


def _encoded(record: Record) -> dict[str, Any]:
    content = storage.encode(record)
    kernel = getattr(record.parametrization, "kernel", None)
    if kernel is not None and not kernels.is_built_in(kernel):
        content["own_kernel"] = dict(kernel.state_dict())
    return storage.mapped(content, lambda tensor: tensor.detach().to("cpu", copy=True))


def _decoded(content: dict[str, Any], kernel: Any) -> Record:
    record = storage.decode(storage.mapped(content, Tensor.cpu))
    if "own_kernel" not in content or not callable(kernel):
        return record
    kernel = kernels.frozen(kernels.as_module(kernel), torch.device("cpu"))
    kernel.load_state_dict(content["own_kernel"])
    assert isinstance(record.parametrization, KernelParametrization)
    return replace(record, parametrization=replace(record.parametrization, kernel=kernel))


class Mailbox:
    """A file through which a spawned rank hands its results to the process that made it.

    Lightning itself brings back nothing but weights and metrics.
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
        path = None if traced is None else _encoded(curve_of(traced).detached())
        _discard(self.file, os.getpid())
        with open(os.open(self.file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as stream:
            torch.save(results.state() | {"path": path}, stream)

    def receive(self, kernel: Any) -> Results | None:
        """What has been sent since the last call. A forked rank reads it, and leaves it there."""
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
