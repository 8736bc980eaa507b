"""`prune`: replace a network's last layer by a sparse model, and keep it sparse in training."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .. import inputs
from ..errors import InputError
from ..inputs.files import replacing
from ..losses.base import Loss, shards_of
from ..modules import KernelLayer
from ..networks import masking, options, parameters, trial_steps, writing
from ..networks.batches import Unpack
from ..networks.collector import LayerRequest
from ..networks.head import Head
from ..networks.layer_rows import LayerRows
from ..networks.passes import RowSource
from ..networks.placement import fit_on_device_or_host
from ..networks.recipe import Recipe
from ..networks.runner import Runner
from ..networks.spool import Spool, mapped
from ..networks.usage import Usage
from ..networks.wrappers import bare_loader, runner_of
from ..networks.writing import HeadTrial
from ..penalties.base import Penalty
from ..penalties.group import GroupLasso
from ..results.solution import Solution, detached
from ..runtime.state import full_precision
from . import binding
from .largest import within_size
from .progress import delayed_bar
from .sparsifying import sparsified


class Cut:
    """The result of `prune`. The pruned weights stay at zero until `remove` is called."""

    def __init__(self, layer: Head, solution: Solution, usage: Usage) -> None:
        self._layer = layer
        self._solution = solution
        self._usage = usage
        self._mask = masking.mask_of(layer)
        self._written = self._tensors()

    @property
    def solution(self) -> Solution:
        """The sparse model in the layer, without the rows that it was fitted on.

        If training has changed the layer, the solution has the trained weights, and its `kkt` is
        NaN.
        """
        device = inputs.common_device(weight=self._layer.weight)
        solution = self._solution.to(device)
        if all(map(torch.equal, self._tensors(), self._written)):
            return solution
        return parameters.read(self._layer, solution, self._usage)

    def remove(self) -> None:
        """Let the pruned weights train again. They stay at zero until the next training step."""
        if masking.mask_of(self._layer) is self._mask:  # A later cut has its own mask.
            masking.release(self._layer)

    def _tensors(self) -> list[Tensor]:
        tensors = parameters.tensors_of(self._layer).values()
        return [tensor.detach().to("cpu", copy=True) for tensor in tensors]

    def __repr__(self) -> str:
        return f"Cut({self.solution!r})"


def prune(
    model: nn.Module,
    layer: str,
    batches: Iterable[Any],
    *,
    size: int | None = None,
    per_output: bool = False,
    optimizer: Any = None,
    loss: str | Callable[..., Loss] | None = None,
    penalty: Penalty | None = None,
    ridge: float | None = None,
    move: bool = True,
    folds: Any = 5,
    groups: inputs.Data = None,
    max_rows: int | None = None,
    axes: str = "auto",
    unpack: Unpack | None = None,
    file: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Cut:
    """Prune a network's last layer to a given size, and keep it sparse while training continues.

    This collects the layer's inputs, fits a sparse model to them with `sparsify`, and writes the
    result into the layer's parameters. The weights are refitted with a ridge if dropout or SGD
    would otherwise make the loss diverge. The pruned weights then stay at zero with any optimizer.
    The keys of the state dict do not change.

    If `torch.distributed` is initialized, call this function on every rank. It uses the rows of all
    ranks, and all ranks get the same layer.

    Args:
        model: the network. It may be wrapped by DDP, Fabric or `torch.compile`.
        layer: the name of an `nn.Linear` or a `KernelLayer`, as in `model.named_modules()`. Its
            outputs must not feed another layer with weights.
        batches: a loader of training data, or any iterable of batches.
        size: the number of weights, groups or support vectors to keep, as in `sparsify`. For a
            `KernelLayer` the default is its number of centres.
        per_output: whether `size` applies to each class or output separately.
        optimizer: the optimizer that will train the network, or a list of optimizers. Pass it if it
            is SGD, so that a few steps can be simulated to check that training stays stable. Its
            state is not changed.
        loss: a loss class, its name, or a function (features, targets) -> Loss. The default is
            `Logistic`, `Multinomial` or `Binomial`, depending on the targets.
        penalty: defines what `size` counts, as in `sparsify`. With `GroupLasso()`, it counts input
            features, which all outputs share.
        ridge: a fixed ridge strength. By default it is chosen by cross-validation.
        move: whether a kernel's centres may move away from the training rows.
        folds: the cross-validation folds, as in `sparsify`. Row indices refer to the collected
            rows.
        groups: a group label for each example, such as a patient ID. Examples with the same label
            stay in the same fold. Give the labels in the order of the data set if `batches` is a
            `DataLoader`, and otherwise in the order of the batches.
        max_rows: the largest number of rows to collect, over all ranks. A `DataLoader` is sampled
            at random. From any other iterable, the first rows are used.
        axes: how to treat sequence or spatial positions; see `gather_features`.
        unpack: a function that maps a batch to (inputs, targets); see `gather_features`.
        file: a .npy file in which to store the features, if they do not fit in memory. Each rank
            needs its own file.
        progress: whether to show a progress bar if the computation takes over two seconds.

    Returns:
        An object whose `solution` is the sparse model in the layer, and whose `remove()` lets the
        pruned weights train again. They stay at zero if you discard this object.

    Example:
        >>> import torch
        >>> from torch import nn
        >>> import torchpath as tp
        >>> net = nn.Sequential(nn.Linear(4, 16), nn.Tanh(), nn.Linear(16, 3))
        >>> x = torch.randn(200, 4)
        >>> cut = tp.prune(net, "2", [(x, x[:, :3].argmax(1))], size=2, per_output=True)
        >>> net[2].weight.count_nonzero(1).tolist()
        [2, 2, 2]
        >>> cut.remove()
    """
    request = LayerRequest(layer, "input", axes)
    choices = {"ridge": ridge, "move": move, "folds": folds}
    labels = None if groups is None else _checked_groups(groups, bare_loader(batches))
    pruner = Pruner(request, loss, penalty, bool(per_output), choices, labels, file)
    size = None if size is None else inputs.count("size", size, 0)
    cap = None if max_rows is None else inputs.count("max_rows", max_rows, 1)

    bar = partial(delayed_bar, "gathering", progress, unit=" batches")
    runner, name = runner_of(model, layer, optimizer, bar)
    pruner = replace(pruner, request=replace(request, layer=name))
    return pruner.cut(runner, RowSource(bare_loader(batches), unpack, cap), size, progress)


@dataclass(frozen=True, eq=False)
class Pruner:
    """What `prune` and `PruningCallback` share: everything but the training loop and the size."""

    request: LayerRequest
    loss: str | Callable[..., Loss] | None
    penalty: Penalty | None
    per_output: bool
    choices: dict[str, Any] = field(default_factory=dict)
    """Further keyword arguments of `sparsify`."""
    groups: np.ndarray | None = None
    """The group of each example."""
    file: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        binding.checked_penalty(self.penalty)
        if self._recipe.graphical:
            raise InputError("a layer can hold a linear model or a kernel model, but not a graph")

    @property
    def _recipe(self) -> Recipe:
        return Recipe(None if self.loss is None else options.resolve(self.loss), {}, written=True)

    def checked_size(self, layer: Head, size: int | None) -> int:
        """Return `size` or its default, after checking that the layer can hold such a model."""
        self._recipe.for_layer(layer)
        outputs, columns = layer.weight.shape
        has_kernel = isinstance(layer, KernelLayer)
        if size is None and not has_kernel:
            raise InputError("pass size=, the number of weights of the nn.Linear to keep")

        grouped = isinstance(self.penalty, GroupLasso) or (has_kernel and self.penalty is None)
        most = columns if grouped or self.per_output else outputs * columns
        if size is not None and size > most:
            noun = "centres" if has_kernel else "inputs"
            raise InputError(
                f"size is {size}, but layer {self.request.layer!r} has only {columns} {noun} "
                f"and {outputs} outputs"
            )
        return columns if size is None else size

    def cut(self, runner: Runner, source: RowSource, size: int | None, progress: bool) -> Cut:
        """Collect the features, fit, write the layer and mask it. An error leaves it unchanged."""
        peeked = source
        if isinstance(source.loader, Iterator):  # It can be read only once.
            first = list(islice(source.loader, trial_steps.SETTINGS.steps))
            peeked = replace(source, loader=first)
            source = replace(source, loader=chain(first, source.loader))
        trial = HeadTrial.of(runner, self.request, peeked)
        layer = trial.layer
        size = self.checked_size(layer, size)

        with runner.shards.together():
            rows = self._gather(runner, source)
        sample = writing.sample_for(layer, rows.features)

        def fit(parts: list[LayerRows]) -> Solution:
            loss = self._loss(trial, parts[0])
            solution = self._sparsified(runner, loss, rows.examples, size, progress)
            return detached(trial.trainable(solution, loss, rows.targets, sample))

        with runner.shards.together():
            if self.file is None:
                solution = fit_on_device_or_host(fit, [rows], runner.device, runner.shards)
            else:
                solution = fit([rows])
        writing.write(layer, solution, trial.usage, sample, runner.shards)
        return Cut(layer, solution, trial.usage)

    def _gather(self, runner: Runner, source: RowSource) -> LayerRows:
        if self.file is None:
            return _or_raise(source.gather(runner, [self.request])[0])

        files = runner.shards.gather(os.path.abspath(os.path.expanduser(self.file)))
        if len(set(files)) < len(files):
            raise InputError("several ranks have the same file=; put the rank into its name")
        with replacing(self.file) as stream:
            spool = Spool(stream)
            examples = _or_raise(source.gather(runner, [self.request], spool.add)[0]).examples
            spool.header()

        # The fit runs on the targets' device. A rank whose data duplicate another's has no
        # examples.
        device = inputs.common_device(examples=examples)
        targets = None if spool.targets is None else spool.targets.to(device)
        return LayerRows(mapped(self.file), targets, examples).take(slice(len(examples)))

    @full_precision()
    def _loss(self, trial: HeadTrial, rows: LayerRows) -> Loss:
        recipe = replace(self._recipe, class_weights=trial.usage.class_weights)
        recipe = recipe.for_layer(trial.layer).with_default("copy", self.file is None)
        return recipe.build(rows.features, rows.targets, trial.runner.shards)

    def _sparsified(
        self, runner: Runner, loss: Loss, examples: Tensor, size: int, progress: bool
    ) -> Solution:
        groups = None
        if self.groups is not None:
            if not shards_of(loss):  # The loss has gathered the rows of all ranks.
                examples = runner.shards.concatenate(examples)
            if bool((examples >= len(self.groups)).any()):
                raise InputError(f"groups has {len(self.groups)} labels, fewer than the examples")
            groups = self.groups[examples.cpu().numpy()]

        def fit(size: int) -> Solution:
            return sparsified(
                loss,
                self.penalty,
                [size],
                per_output=self.per_output,
                progress=progress and runner.shards.rank == 0,
                poll=lambda _: runner.poll(),
                groups=groups,
                **self.choices,
            )[0]

        return within_size(fit, loss, self.penalty, size, self.per_output)


def _checked_groups(groups: inputs.Data, loader: Any) -> np.ndarray:
    labels = np.asarray(groups.cpu() if isinstance(groups, Tensor) else groups)
    if labels.ndim != 1:
        raise InputError(f"groups has shape {labels.shape}; give one label for each example")
    data = loader.dataset if isinstance(loader, DataLoader) else None
    if isinstance(data, Sized) and len(data) != len(labels):
        raise InputError(f"groups has {len(labels)} labels, but there are {len(data)} examples")
    return labels


def _or_raise(rows: LayerRows | InputError) -> LayerRows:
    if isinstance(rows, InputError):
        raise rows
    return rows
