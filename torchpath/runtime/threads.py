"""Run small work on one thread.

A second thread gains it little. If other processes hold the cores, as a DataLoader's workers do,
each of its thousands of short operations waits for that thread, and it takes several times as long.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch

_LOCK = threading.Lock()


@contextmanager
def one_thread(wanted: bool) -> Iterator[None]:
    """Use one of torch's threads if `wanted`, and put the caller's setting back afterwards."""
    with _LOCK:
        setting = torch.get_num_threads()
        changes = wanted and setting > 1
        if changes:
            torch.set_num_threads(1)
            _set_default(setting)
    try:
        yield
    finally:
        if changes:
            torch.set_num_threads(setting)


def _set_default(setting: int) -> None:
    """Set what new Python threads start with, and leave this one's own setting alone.

    `torch.set_num_threads` sets both, so it is called from another thread.
    """
    with suppress(RuntimeError):  # No thread can start while the interpreter shuts down.
        helper = threading.Thread(target=torch.set_num_threads, args=(setting,))
        helper.start()
        helper.join()
