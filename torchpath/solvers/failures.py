"""The one boundary at which the solvers' own exceptions, and torch's, become `PathError`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ..errors import Halt, PathError, Stop
from ..linalg.factors import Indefinite
from .corrector import Diverged, Outside


@contextmanager
def public_errors() -> Iterator[None]:
    """Raise `PathError` in place of any numerical failure or lack of memory in this block.

    Every entry point works inside it. With ranks, it goes inside `Shards.together`.
    """
    try:
        yield
    except Halt as halt:
        raise PathError(f"there is no solution: {halt}") from None
    except Indefinite:
        raise PathError(f"there is no solution: {Stop.NOT_CONVEX.value}") from None
    except Outside:
        raise PathError("the loss's derivatives are not finite at the next point") from None
    except Diverged:
        raise PathError("Newton's method did not converge; standardize, or add a ridge") from None
    except torch.linalg.LinAlgError as error:
        raise PathError(f"a factorization failed: {error}") from error
    except (MemoryError, RuntimeError) as error:
        exhausted = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if isinstance(error, PathError) or not (exhausted or "allocate memory" in str(error)):
            raise
        raise PathError("the fit ran out of memory; ask for fewer terms or problems") from error
