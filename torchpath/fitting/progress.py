"""A progress bar that shows only if the work takes long."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from ..solvers.problem import Problem

PATIENCE = 2.0
"""Seconds before the progress bar shows."""


class Bar(tqdm):
    monitor_interval = 0  # No helper thread outlives the work.


def delayed_bar(name: str, shown: bool, items: Iterable[Any] | None = None, **options: Any) -> Bar:
    """A bar that appears only if the work lasts, and leaves no line behind."""
    return Bar(items, desc=name, delay=PATIENCE, leave=False, disable=not shown, **options)


@contextmanager
def iterations_shown(problem: Problem, name: str, shown: bool) -> Iterator[None]:
    """Count a problem's Newton iterations, beside the λ that they are for."""
    with delayed_bar(name, shown, unit=" steps") as bar:

        def poll(lam: float) -> None:
            bar.set_postfix_str(f"λ = {lam:.4g}", refresh=False)
            bar.update()

        before, problem.counts.poll = problem.counts.poll, poll if shown else problem.counts.poll
        try:
            yield
        finally:
            problem.counts.poll = before
