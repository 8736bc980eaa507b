"""The ways to run a LightningModule on a batch: `forward`, and failing that, its steps."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from ..errors import InputError
from ..networks.batches import UNPACK, Batch, Signature, first_tensor, leaves, moved
from ..networks.collector import Call
from ..networks.evaluation import values_kept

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


def is_a(instance: Any, *names: str) -> bool:
    """`isinstance` by class name, since `pytorch_lightning` has classes of its own."""
    return any(kind.__name__ in names for kind in type(instance).__mro__)


class _Backward(Exception):
    """A step with manual optimization has come to the end of its forward pass."""


def _stop(*_: Any, **__: Any) -> None:
    raise _Backward


@contextmanager
def calls(trainer: Trainer, module: LightningModule) -> Iterator[list[Call]]:
    """The calls to try, in order. Use it inside `undisturbed`, which undoes their attributes."""
    # The first FSDP gathers the outermost weights in a wrapper; its successor does so in hooks.
    wrapper = trainer.strategy.model
    model = wrapper if wrapper is not None and is_a(wrapper, "FullyShardedDataParallel") else module
    guarded: set[str] = set()

    def forward(batch: Batch) -> None:
        model(*moved(batch.args, module.device), **moved(batch.kwargs, module.device))

    def step(name: str, batch: Batch) -> None:
        if name not in guarded:
            guarded.add(name)
            # Steps update metrics in place, and a training step may move a teacher's weights.
            held = [v for m in module.modules() for v in vars(m).values() if isinstance(v, Tensor)]
            frozen = [p for p in module.parameters() if not p.requires_grad]
            stack.enter_context(values_kept(held + frozen * (name == "training_step")))
            vars(module).update(log=_nothing, log_dict=_nothing, manual_backward=_stop)
        method = getattr(module, name)
        indexed = len(inspect.signature(method).parameters) > 1
        with suppress(_Backward):
            method(batch.whole, *[0] * indexed)

    steps = [name for name in ("validation_step", "training_step") if defines(module, name)]
    found: list[Call] = [forward] if defines(module, "forward") else []
    found += [partial(step, name) for name in steps if model is module]
    if not found:
        raise InputError("the module must define forward, for the callback to run it on a batch")
    with ExitStack() as stack:
        yield found
    for part in module.modules():
        if is_a(part, "FSDPModule"):
            part.reshard()  # type: ignore[operator]


def _nothing(*_: Any, **__: Any) -> None:
    pass


class InputCheck:
    """It watches one real training step, in case that gives `forward` other inputs."""

    def __init__(self, module: LightningModule, batch: Any) -> None:
        self.given = [leaf for leaf in leaves(batch) if isinstance(leaf, Tensor)]
        self.changed: list[bool] = []
        self.signature, self.passed = Signature.of(module), set[str]()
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
            warnings.warn(
                "training_step changes its inputs before it calls forward, but PathCallback gives "
                f"forward the batch's own. If the change is more than augmentation, {UNPACK} that "
                "makes it too",
                stacklevel=2,
            )
        return frozenset(self.signature.names - self.passed if self.passed else ())
