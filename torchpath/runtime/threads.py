"""Run small work on one thread.

A second thread gains it little. If other processes hold the cores, as a DataLoader's workers do,
each of its thousands of short operations waits for that thread, and it takes several times as long.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch


@dataclass
class _Users:
    """The Python threads that are inside `one_thread`, and the setting that the first one found."""

    threads: set[int] = field(default_factory=set)
    setting: int = 1
    lock: threading.Lock = field(default_factory=threading.Lock)


_USERS = _Users()


@contextmanager
def one_thread(wanted: bool) -> Iterator[None]:
    """Use one of torch's threads if `wanted`, and put the caller's setting back afterwards."""
    me = threading.get_ident()
    with _USERS.lock:
        if not _USERS.threads:  # Later users would find the setting that this one makes.
            _USERS.setting = torch.get_num_threads()
        changes = wanted and _USERS.setting > 1 and me not in _USERS.threads
        if changes:
            _USERS.threads.add(me)
            torch.set_num_threads(1)
    try:
        yield
    finally:
        if changes:
            with _USERS.lock:
                _USERS.threads.remove(me)
                torch.set_num_threads(_USERS.setting)
