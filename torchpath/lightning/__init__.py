"""Trace regularization paths on a network's features while Lightning trains it."""

from .callback import PathCallback

__all__ = ["PathCallback"]
