"""A progress bar that appears only if the computation takes long."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm.auto import tqdm

from ..solvers.problem import Problem

PATIENCE = 2.0
"""Seconds before the progress bar shows."""
_LOGGED_INTERVAL = 30.0
"""Seconds between the first two updates in a log file. Each later interval is twice as long."""


class Bar(tqdm):
    """A bar on stderr. A log file keeps every update, so there the intervals keep doubling."""

    monitor_interval = 0  # Disables tqdm's monitor thread, which would outlive the bar.

    def display(self, *args: Any, **kwargs: Any) -> Any:
        if not _overwrites(sys.stderr):
            self.mininterval = max(_LOGGED_INTERVAL, 2 * self.mininterval)
        return super().display(*args, **kwargs)


def _overwrites(stream: Any) -> bool:
    """Whether an update overwrites the previous one, as in a terminal or a notebook."""
    in_notebook = type(stream).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(stream, "isatty") and stream.isatty())


def delayed_bar(name: str, shown: bool, items: Iterable[Any] | None = None, **options: Any) -> Bar:
    """A bar that appears after a delay, and is erased when it closes."""
    return Bar(items, desc=name, delay=PATIENCE, leave=False, disable=not shown, **options)


@contextmanager
def iterations_shown(problem: Problem, name: str, shown: bool) -> Iterator[None]:
    """Show a problem's number of Newton iterations, and the current λ if it is positive."""
    with delayed_bar(name, shown, unit=" steps") as bar:

        def poll(lam: float) -> None:
            bar.set_postfix_str(f"λ = {lam:.4g}" if lam else "", refresh=False)
            bar.update()

        before = problem.counts.poll
        if shown:
            problem.counts.poll = poll
        try:
            yield
        finally:
            problem.counts.poll = before
