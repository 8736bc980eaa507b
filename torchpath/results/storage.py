"""The file format of paths and solutions: tensors and plain values. See docs/saving.md."""

from __future__ import annotations

import hashlib
import io
import os
from dataclasses import asdict, fields, replace
from typing import Any

import torch
from torch import Tensor, nn

from .. import kernels
from ..errors import InputError, Stop
from ..inputs import labels
from ..inputs.files import replacing
from ..objectives.base import Sample
from ..objectives.graph_parametrization import GraphParametrization
from ..objectives.module_parametrization import ModuleParametrization
from ..objectives.parametrization import (
    KernelParametrization,
    LinearParametrization,
    Parametrization,
)
from ..penalties.base import Terms
from ..solvers.nodes import Node
from . import runs
from .record import Interpolation, Record, Statistics

FORMATS = ("torchpath.path", "torchpath.solution")
VERSION = 2
_WRITERS = "Path.save or Solution.save"
PARAMETRIZATIONS = {
    "plain": Parametrization,
    "linear": LinearParametrization,
    "kernel": KernelParametrization,
    "graph": GraphParametrization,
    "module": ModuleParametrization,
}
_KEYS = {"term": "unit"}
"""The keys in a file that differ from the names of their fields."""


def write(record: Record, file: str | os.PathLike[str], kind: str = "path") -> None:
    content = mapped(encode(record), lambda tensor: tensor.detach().to("cpu", copy=True))
    header = {"format": f"torchpath.{kind}", "version": VERSION, "sha256": _digest(content)}
    with replacing(file) as stream:
        torch.save(header | {kind: content}, stream)


def read(file: str | os.PathLike[str], device: torch.device) -> tuple[Record, str]:
    """The record in a file, and whether it is a "path" or a "solution"."""
    with open(os.path.expanduser(file), "rb") as stream:
        try:
            source = stream if stream.seekable() else io.BytesIO(stream.read())
            document = torch.load(source, map_location="cpu", weights_only=True, mmap=False)
        except Exception as error:  # A damaged file can raise almost any kind of error.
            raise InputError(f"{file} is damaged, or was not written by {_WRITERS}") from error
    if not isinstance(document, dict) or document.get("format") not in FORMATS:
        raise InputError(f"{file} is a torch file, but not one written by {_WRITERS}")
    version = document.get("version")
    kind = document["format"].removeprefix("torchpath.")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{file} has format version {version}, but this torchpath reads up to {VERSION}; "
            "upgrade torchpath"
        )
    if version not in range(1, VERSION + 1) or document.get("sha256") != _digest(
        document.get(kind)
    ):
        raise InputError(f"{file} is damaged: its contents do not match their checksum")
    return decode(mapped(document[kind], lambda tensor: tensor.to(device))), kind


def mapped(value: Any, convert: Any) -> Any:
    if isinstance(value, dict):
        return {key: mapped(item, convert) for key, item in value.items()}
    return convert(value) if isinstance(value, Tensor) else value


def _digest(value: Any) -> str:
    # torch.load does not check the archive's own checksums, so it would miss a flipped bit.
    if isinstance(value, dict):
        data = repr([(key, _digest(item)) for key, item in value.items()]).encode()
    elif isinstance(value, Tensor):
        data = repr(tuple(value.shape)).encode() + value.detach().numpy().tobytes()
    else:
        data = ascii(value).encode()
    return hashlib.sha256(data).hexdigest()


def _shallow(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def encode(record: Record) -> dict[str, Any]:
    """A record as tensors and plain values. User-defined functions and modules are left out."""
    parametrization = _shallow(record.parametrization)
    nodes = record.nodes
    if callable(parametrization.get("link")):
        parametrization["link"] = None
    if "template" in parametrization:
        parametrization["template"] = None
    if parametrization.get("kernel") is not None:
        parametrization["kernel"] = _describe(parametrization["kernel"])
    if parametrization.get("classes") is not None:
        parametrization["classes"] = list(map(labels.plain, parametrization["classes"]))
    terms = _shallow(record.terms)
    outputs = parametrization.get("outputs", 1)
    if record.terms.labels is not None and record.terms.arguments.get("groups") is None:
        terms["labels"] = len(record.terms.labels)  # They are the features' numbers.
    empty = nodes[0].values.new_zeros(2, 0)
    return {
        "shape": record.interpolation.value,
        "stop": record.stop.name,
        "grid": record.grid,
        "values": record.values,
        "budget": record.budget,
        "default_end": record.default_end,
        "statistics": asdict(record.statistics),
        "sample": record.sample and asdict(record.sample),
        "units": {_KEYS.get(k, k): runs.packed(v, outputs) for k, v in terms.items()},
        "model": next(
            name for name, kind in PARAMETRIZATIONS.items() if kind is type(record.parametrization)
        ),
        "readout": {key: runs.packed(value, 1) for key, value in parametrization.items()},
        "nodes": [(n.lam, len(n.index), n.knot, n.kkt, n.slopes is not None) for n in nodes],
        "index": torch.cat([node.index for node in nodes]),
        "coordinates": torch.cat([node.values for node in nodes]),
        "direction": torch.cat([node.direction for node in nodes]),
        "slopes": torch.cat([empty, *(n.slopes for n in nodes if n.slopes is not None)], 1),
    }


def _describe(kernel: nn.Module) -> dict[str, Any] | None:
    """The name and arguments of a built-in kernel. None for a user-defined one, which is code."""
    name = type(kernel).__name__
    if not kernels.is_built_in(kernel):
        return None
    arguments: dict[str, Any] = {
        key: value.squeeze().tolist() for key, value in kernel.state_dict().items()
    }
    if isinstance(kernel, kernels.RBF) and kernel.projection is not None:
        arguments["projection"] = kernel.projection.detach()
    if isinstance(kernel, kernels.Polynomial):
        arguments["degree"] = kernel.degree
    return {"name": name, "arguments": arguments}


def decode(content: dict[str, Any]) -> Record:
    parametrization = {key: runs.unpacked(value) for key, value in content["readout"].items()}
    rows = content["nodes"]
    if (kernel := parametrization.get("kernel")) is not None:
        built = getattr(kernels, kernel["name"])(**kernel["arguments"])
        parametrization["kernel"] = built.to(content["index"].device)
    lengths = [length for _, length, *_ in rows]
    parts = zip(
        *(content[k].split(lengths) for k in ("index", "coordinates", "direction")), strict=True
    )
    slopes = iter(content["slopes"].split([row[1] for row in rows if row[4]] or [0], 1))
    nodes = tuple(
        Node(lam, index, values, direction, knot, kkt, next(slopes) if sloped else None)
        for (lam, _, knot, kkt, sloped), (index, values, direction) in zip(rows, parts, strict=True)
    )
    return Record(
        nodes,
        Interpolation(content["shape"]),
        Stop[content["stop"]],
        PARAMETRIZATIONS[content["model"]](**parametrization),
        _terms(content),
        content["sample"] and Sample(**content["sample"]),
        content["grid"],
        content["values"],
        content.get("budget", 0),
        Statistics(**content.get("statistics", {})),
        content.get("default_end", False),
    )


def _terms(content: dict[str, Any]) -> Terms:
    stored = {f.name: content["units"].get(_KEYS.get(f.name, f.name)) for f in fields(Terms)}
    if isinstance(stored["labels"], int):
        stored["labels"] = list(range(stored["labels"]))
    terms = Terms(**{name: runs.unpacked(value) for name, value in stored.items()})
    given = terms.arguments.get("weights")
    if content["model"] == "graph" and isinstance(given, Tensor) and not terms.penalises_diagonal:
        # Older releases ignored the diagonal of the penalty weights.
        terms = replace(
            terms, arguments=terms.arguments | {"weights": given.clone().fill_diagonal_(0)}
        )
    return terms
