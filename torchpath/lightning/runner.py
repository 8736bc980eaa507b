"""Feed and run a LightningModule as its Trainer would."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..errors import InputError
from ..fitting.progress import delayed_bar
from ..linalg.shards import Shards
from ..networks.batches import UnpackedBatch
from ..networks.collector import Call
from ..networks.layers import is_a
from ..networks.runner import Calls, Runner, Terminated
from .module_steps import ModuleSteps, defines


def shards_in(trainer: Trainer) -> Shards:
    return Shards(torch.distributed.group.WORLD if trainer.world_size > 1 else None)


def shows_progress(trainer: Trainer) -> bool:
    return trainer.is_global_zero and trainer.progress_bar_callback is not None


@dataclass(eq=False, kw_only=True)
class TrainerRunner(Runner):
    model: LightningModule
    trainer: Trainer

    @classmethod
    def of(
        cls, trainer: Trainer, module: LightningModule, training: frozenset[str] = frozenset()
    ) -> TrainerRunner:
        wrapper = trainer.strategy.model
        return cls(
            model=module,
            trainer=trainer,
            shards=shards_in(trainer),
            optimizers=list(trainer.optimizers),
            training=training,
            shares_buffers=isinstance(wrapper, DistributedDataParallel)
            and wrapper.broadcast_buffers,
            bar=partial(delayed_bar, "gathering", shows_progress(trainer), unit=" batches"),
        )

    @property
    def device(self) -> torch.device:
        return self.model.device

    def prepared(self, batch: Any) -> Any:
        trainer = self.trainer
        hook = "on_before_batch_transfer"
        data = vars(trainer).get("datamodule")
        before: Callable[..., Any] = getattr(data if defines(data, hook) else self.model, hook)
        batch = before(trainer.precision_plugin.convert_input(batch), 0)
        return trainer.strategy.batch_to_device(batch)

    def autocast(self) -> AbstractContextManager[Any]:
        return self.trainer.precision_plugin.forward_context()

    def poll(self) -> None:
        if self.trainer.received_sigterm:
            raise Terminated

    @contextmanager
    def calls(self) -> Iterator[Calls]:
        module = self.model
        with ModuleSteps(self.trainer, module) as steps:
            forward: list[Call] = [steps.forward] if defines(module, "forward") else []
            validation = steps.callable("validation_step")
            training = steps.callable("training_step")
            if not (forward or validation or training):
                raise InputError(
                    "the module must define forward, for the callback to run it on a batch"
                )
            # A step with manual optimization is the last resort, and returns no loss to minimize.
            automatic = training if module.automatic_optimization else []
            manual = [] if automatic else training
            yield Calls(
                to_layer=forward + validation + training,
                to_loss=automatic + validation + (forward or manual),
                training_loss=partial(_loss_of, automatic[0]) if automatic else None,
            )
        for part in module.modules():
            if is_a(part, "FSDPModule"):
                part.reshard()  # type: ignore[operator]


def _loss_of(step: Call, batch: UnpackedBatch) -> Tensor:
    result = step(batch)
    return result["loss"] if isinstance(result, Mapping) else result
