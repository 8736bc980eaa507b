"""Keep checkpointing and early stopping from comparing a head with the larger ones before it.

Pruning raises the loss. Without a reset, `ModelCheckpoint` would keep the largest head as the best,
and `EarlyStopping` would end the run before the final size is reached.
"""

from __future__ import annotations

import math
import weakref
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from .module_steps import callbacks_of

_THRESHOLDS: weakref.WeakKeyDictionary[Any, float] = weakref.WeakKeyDictionary()
"""The `stopping_threshold` of each `EarlyStopping` that is suspended."""


def ranking_checkpoints(trainer: Trainer) -> list[Any]:
    """The callbacks that have ranked some checkpoints by a metric."""
    savers = callbacks_of(trainer, "ModelCheckpoint")
    return [saver for saver in savers if saver.monitor is not None and saver.best_k_models]


def restart(trainer: Trainer) -> None:
    """After a cut to a new size, make every monitor treat the next model as its first.

    Early stopping is left suspended, to be resumed if this cut is the last.
    """
    for saver in ranking_checkpoints(trainer):
        # The files stay until Lightning replaces them with better ones, as it would any others.
        saver.best_k_models = dict.fromkeys(saver.best_k_models, _worst(saver))
        saver.kth_value = _worst(saver)
        saver.best_model_score = None
        saver.best_model_path = ""

    suspend_early_stopping(trainer)


def suspend_early_stopping(trainer: Trainer) -> None:
    """Make the next check count as an improvement. A run that diverges is still stopped."""
    for stopper in callbacks_of(trainer, "EarlyStopping"):
        stopper.best_score = _worst(stopper)
        stopper.wait_count = 0
        if stopper.stopping_threshold is not None:
            _THRESHOLDS[stopper] = stopper.stopping_threshold
            stopper.stopping_threshold = None


def resume_early_stopping(trainer: Trainer) -> None:
    for stopper in callbacks_of(trainer, "EarlyStopping"):
        if stopper in _THRESHOLDS:
            stopper.stopping_threshold = _THRESHOLDS.pop(stopper)


def _worst(monitor: Any) -> Tensor:
    return torch.tensor(math.inf if monitor.mode == "min" else -math.inf)
