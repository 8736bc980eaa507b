"""Observe or prune a network while Lightning trains it."""

from .callback import PathCallback
from .pruning import PruningCallback

__all__ = ["PathCallback", "PruningCallback"]
