"""The ways to run a LightningModule on a batch: `forward`, and failing that, its steps."""

from __future__ import annotations

import inspect
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from ..networks.batches import UNPACK, Signature, UnpackedBatch, first_tensor, leaves, moved
from ..networks.collector import Call
from ..networks.evaluation import parameters_kept, values_kept
from ..networks.layers import is_a
from ..runtime.notices import warn

_BASES = ("LightningModule", "DataHooks", "Module")


def defines(owner: Any, method: str) -> bool:
    """Whether a module or data module overrides a method, under either of Lightning's names."""
    if method in getattr(owner, "__dict__", ()):
        return True
    home = next((kind for kind in type(owner).__mro__ if method in vars(kind)), None)
    packages = ("lightning", "pytorch_lightning", "torch")
    return home is not None and not (
        home.__name__ in _BASES and home.__module__.split(".")[0] in packages
    )


def callbacks_of(trainer: Trainer, *names: str) -> list[Any]:
    """The Trainer's callbacks of these classes, in its order."""
    return [callback for callback in vars(trainer)["callbacks"] if is_a(callback, *names)]


class _Backward(Exception):
    """A step with manual optimization has come to the end of its forward pass."""


def _stop(*_: Any, **__: Any) -> None:
    raise _Backward


class ModuleSteps(ExitStack):
    """Runs a module on a batch. Enter it inside `undisturbed`, which restores its attributes."""

    def __init__(self, trainer: Trainer, module: LightningModule) -> None:
        super().__init__()
        # FSDP1 gathers the outermost weights in a wrapper, and FSDP2 does so in hooks.
        wrapper = trainer.strategy.model
        wrapped = wrapper is not None and is_a(wrapper, "FullyShardedDataParallel")
        self.module = module
        self.model: Any = wrapper if wrapped else module
        # Listed now, because trial steps put copies in their places.
        self.parameters = list(module.parameters())
        self.guarded = False

    def forward(self, batch: UnpackedBatch) -> Any:
        device = self.module.device
        return self.model(*moved(batch.args, device), **moved(batch.kwargs, device))

    def callable(self, name: str) -> list[Call]:
        """The step of this name, if the module has one that can be called directly."""
        usable = defines(self.module, name) and self.model is self.module
        return [partial(self._step, name)] if usable else []

    def _step(self, name: str, batch: UnpackedBatch) -> Any:
        """The result of a step, with logging off. One that calls `manual_backward` ends there."""
        if not self.guarded:
            self._guard()
        method = getattr(self.module, name)
        indexed = len(inspect.signature(method).parameters) > 1
        with parameters_kept(self.parameters), suppress(_Backward):
            return method(batch.whole, 0) if indexed else method(batch.whole)
        return None

    def _guard(self) -> None:
        """Disable logging, and save the tensors of metrics, which steps update in place."""
        module = self.module
        held = [v for m in module.modules() for v in vars(m).values() if isinstance(v, Tensor)]
        self.guarded = True
        self.enter_context(values_kept(held))
        vars(module).update(log=_nothing, log_dict=_nothing, manual_backward=_stop)


def _nothing(*_: Any, **__: Any) -> None:
    pass


class InputCheck:
    """Checks in one real training step whether `forward` gets other inputs than the batch's."""

    def __init__(self, module: LightningModule, batch: Any) -> None:
        self.given = [leaf for leaf in leaves(batch) if isinstance(leaf, Tensor)]
        self.changed: list[bool] = []
        self.signature = Signature.of(module)
        self.passed: set[str] = set()
        self.handle = module.register_forward_pre_hook(self._compare, with_kwargs=True)

    def _compare(self, _: Any, args: Any, kwargs: Any) -> None:
        if torch.compiler.is_compiling():
            return
        self.passed |= {*self.signature.positional[: len(args)], *kwargs}
        x = first_tensor((args, kwargs))
        if isinstance(x, Tensor) and self.given and not x.is_nested and x.layout == torch.strided:
            like = (t for t in self.given if t.shape == x.shape and t.layout == x.layout)
            self.changed.append(not any(t is x or torch.equal(t.to(x), x) for t in like))

    def finish(self) -> frozenset[str]:
        """The arguments of `forward` that the step did not pass."""
        self.handle.remove()
        if self.changed and all(self.changed):
            warn(
                "training_step changes its inputs before it calls forward, but the callback "
                "passes the batch's inputs unchanged. If the change is more than "
                f"augmentation, {UNPACK} that applies the same change"
            )
        return frozenset(self.signature.names - self.passed if self.passed else ())
