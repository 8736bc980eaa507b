"""Copy a solution into a layer's own parameters, and read the model that a layer now holds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ..errors import InputError
from ..modules import GAMMA_POWERS, KernelExpansion, KernelLayer, deviation, trained_kernel
from ..objectives.parametrization import KernelParametrization, LinearParametrization
from ..penalties.base import flattened
from ..penalties.group import GroupLasso
from ..penalties.lasso import Lasso
from ..results.solution import Solution, State, state_of
from ..runtime.state import full_precision, snapshot
from ..solvers.nodes import Node
from .head import Head, remove_torch_pruning
from .usage import Usage

_ABSENT_CLASS_LOGIT = -1e4
"""The logit of a class that no row has. It fits in float16, and its probability is zero."""
_KERNEL_TOLERANCE = 1e-2
"""Largest difference between a layer's kernel values and a solution's, relative to the largest."""


@full_precision()
def write(layer: Head, solution: Solution, usage: Usage, rows: Tensor | None) -> None:
    """Make the network compute the solution's linear predictor.

    Some `rows` of the layer's inputs set the standardization of a kernel layer.
    """
    remove_torch_pruning(layer)
    model = state_of(solution).parametrization
    wanted = KernelParametrization if isinstance(layer, KernelLayer) else LinearParametrization
    if type(model) is not wanted:
        raise InputError(
            "an nn.Linear takes only a linear model, and a KernelLayer only a kernel model"
        )
    assert isinstance(model, LinearParametrization)
    module: Any = solution.module()
    coef = module.weight.view(model.outputs, -1)
    coef, bias = _for_each_output(layer, coef, module.bias.view(-1), model.classes or [])
    scale, offset = _scale_and_offset(usage, bias)
    coef = coef / scale[:, None]
    bias = (bias - offset) / scale

    if isinstance(layer, KernelLayer):
        values = _kernel_layer_values(layer, module, coef, bias, rows)
    else:
        values = _linear_values(layer, model, coef, bias)
    values = {name: value.to(layer.weight.dtype) for name, value in values.items()}
    if not all(bool(value.isfinite().all()) for value in values.values()):
        raise InputError(
            f"the solution's weights overflow the layer's {layer.weight.dtype}; use a wider dtype, "
            "or give the loss a ridge"
        )
    _load(layer, values)


def tensors_of(layer: nn.Module) -> dict[str, Tensor]:
    return dict(layer.named_parameters()) | dict(layer.named_buffers())


def _load(layer: nn.Module, values: dict[str, Tensor]) -> None:
    """Write in place, since an optimizer and DDP hold the parameters."""
    held = tensors_of(layer)
    for name, value in values.items():
        held[name].copy_(value)


def _scale_and_offset(usage: Usage, like: Tensor) -> tuple[Tensor, Tensor]:
    scale = torch.as_tensor(usage.scale).to(like)
    offset = torch.as_tensor(usage.offset).to(like)
    return scale.expand(len(like)), offset.expand(len(like))


def _output_rows(layer: Head, classes: list[Any]) -> list[int] | None:
    """The output index of each class, if the layer has more outputs than the model has classes."""
    outputs = layer.out_features
    fewer = 0 < len(classes) < outputs and set(classes) <= set(range(outputs))
    return [int(label) for label in classes] if fewer and layer.bias is not None else None


def _for_each_output(
    layer: Head, coef: Tensor, bias: Tensor, classes: list[Any]
) -> tuple[Tensor, Tensor]:
    """A model's weights and intercepts, with a row for each of the layer's outputs."""
    outputs = layer.out_features
    if classes and len(coef) == 1 < outputs:
        coef = torch.cat([-coef, coef]) / 2
        bias = torch.cat([-bias, bias]) / 2
    if (places := _output_rows(layer, classes)) is not None:
        rows = torch.tensor(places, device=coef.device)
        coef = coef.new_zeros(outputs, coef.shape[1]).index_copy(0, rows, coef)
        bias = bias.new_full((outputs,), _ABSENT_CLASS_LOGIT).index_copy(0, rows, bias)
    if len(coef) != outputs:
        raise InputError(
            f"the solution has {len(coef)} outputs, but the layer has {outputs}; is a class "
            "missing from the rows gathered?"
        )
    return coef, bias


def predictor(layer: Head, table: Tensor, classes: list[Any], outputs: int) -> Tensor:
    """Map a table with one column per layer output to one column per model output."""
    if (places := _output_rows(layer, classes)) is not None:
        table = table[:, places]
    return table.diff(dim=1) if outputs == 1 < table.shape[1] else table


def _linear_values(
    layer: nn.Linear, model: LinearParametrization, coef: Tensor, bias: Tensor
) -> dict[str, Tensor]:
    if coef.shape != layer.weight.shape:
        raise InputError(
            f"the solution has shape {tuple(coef.shape)}, but the layer's weight has "
            f"{tuple(layer.weight.shape)}"
        )
    if layer.bias is not None:
        return {"weight": coef, "bias": bias}
    if model.intercept:
        raise InputError("the layer has no bias, so the loss needs intercept=False")
    if bool(bias.any()):
        raise InputError(
            "the layer has no bias to compensate for the offset that the network adds after it; "
            "give the layer a bias"
        )
    return {"weight": coef}


def _kernel_layer_values(
    layer: KernelLayer, model: KernelExpansion, coef: Tensor, bias: Tensor, rows: Tensor | None
) -> dict[str, Tensor]:
    """The layer's tensors for a kernel model. Unused centres are kept, with zero weights."""
    count = len(layer.centres)
    used = len(model.support)
    if used > count:
        raise InputError(
            f"the solution has {used} support vectors, but the KernelLayer has only {count} centres"
        )
    if getattr(model.kernel, "projection", None) is not None:
        raise InputError(
            "a KernelLayer cannot hold a kernel with a projection; pass a class as the loss, or "
            "give the kernel a gamma"
        )
    twin = snapshot(layer, coef.device)
    twin.centres[:used] = model.support
    values: dict[str, Tensor] = {"centres": twin.centres}
    if twin.log_bandwidth is not None and type(model.kernel) is type(twin.kernel):
        values |= _bandwidth(twin, model)
    _load(twin, values)

    points: Tensor = twin.centres
    if rows is not None and len(rows) > 1:
        points = rows.to(coef.device).double()
    basis = twin.basis(points)
    wanted = model.basis(points)
    if used and (basis[:, :used] - wanted).abs().max() > _KERNEL_TOLERANCE * wanted.abs().max():
        raise InputError(
            "the KernelLayer cannot compute the solution's kernel; do not give the loss a kernel, "
            "and standardize only with an RBF or Laplacian kernel"
        )

    # The weights compensate for the standardization, so the layer computes the same model.
    variance, mean = torch.var_mean(basis, 0, correction=0)
    coef = nn.functional.pad(coef, (0, count - used))
    return values | {
        "basis_mean": mean,
        "basis_std": deviation(variance),
        "weight": coef * deviation(variance),
        "bias": bias + coef @ mean,
    }


def _bandwidth(layer: KernelLayer, model: KernelExpansion) -> dict[str, Tensor]:
    """Store the bandwidth as the layer's gamma, so that weight decay shrinks towards it."""
    assert model.kernel is not None and layer.log_bandwidth is not None
    gamma = tensors_of(model.kernel)["gamma"]
    if layer.log_bandwidth.ndim:
        gamma = gamma * model.factor ** GAMMA_POWERS[type(model.kernel)]
    return {
        "kernel.gamma": gamma.expand_as(layer.log_bandwidth),
        "log_bandwidth": torch.zeros_like(layer.log_bandwidth),
    }


@full_precision()
def read(layer: Head, written: Solution, usage: Usage) -> Solution:
    """The layer's current model, trained from `written`. Its optimality is not checked."""
    _, model, terms, *_ = state_of(written)
    assert isinstance(model, LinearParametrization)
    device = written.coef.device
    held = {name: tensor.detach().to(device).double() for name, tensor in tensors_of(layer).items()}
    coef = held["weight"]
    bias = held.get("bias", coef.new_zeros(len(coef)))
    if isinstance(layer, KernelLayer):
        coef = coef / held["basis_std"]
        bias = bias - coef @ held["basis_mean"]
        model = _on_centres(model, held["centres"], trained_kernel(layer).to(device))
        penalty = Lasso() if terms.labels is None else GroupLasso()
        terms = flattened(penalty, model, device)[1]

    scale, offset = _scale_and_offset(usage, bias)
    classes = model.classes or []
    coef = predictor(layer, coef.T * scale, classes, model.outputs).T
    bias = predictor(layer, (bias * scale + offset)[None], classes, model.outputs)[0]
    return Solution(State(Node.of(0.0, model.encode(coef, bias)), model, terms, None))


def _on_centres(model: Any, centres: Tensor, kernel: nn.Module) -> KernelParametrization:
    """A kernel model like `model`, with one weight for each centre and output."""
    count = len(centres)
    return replace(
        model,
        features=count,
        intercept=True,
        center=centres.new_zeros(count),
        factor=centres.new_ones(count),
        kernel=kernel,
        rows=torch.arange(count, device=centres.device),
        points=centres.clone(),
        input_center=centres.new_zeros(()),
        input_factor=centres.new_ones(()),
        on_rows=False,
        examples=None,
    )
