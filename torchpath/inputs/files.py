"""Replace a file atomically, so that a crash leaves the old one intact."""

from __future__ import annotations

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO


@contextmanager
def replacing(file: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a stream that replaces `file` on success, and keeps its permissions.

    A pipe or a device is written to directly.
    """
    given = os.path.expanduser(file)
    if os.path.exists(given) and not os.path.isfile(given):
        with open(given, "wb") as stream:
            yield stream
        return
    target = os.path.realpath(given)
    if not os.path.isdir(os.path.dirname(target)):
        raise FileNotFoundError(f"cannot save to {file}: its folder does not exist")
    draft = os.path.join(os.path.dirname(target), f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as stream:
            if os.path.exists(target):
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    finally:
        if os.path.exists(draft):
            os.remove(draft)
