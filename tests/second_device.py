"""A stand-in for a second torch device: it computes on the CPU, and follows CUDA's rules.

`pytest --device second` runs the suite on it, and `benchmarks/counts.py` counts what jobs ask.

Its tensors are plain torch.Tensors on "second:0", so autograd, torch.func, modules and inference
mode take their usual routes. Mixing them with a CPU tensor raises, unless that has no dimensions or
is an index in square brackets. So do `.numpy()`, `np.asarray`, and a case of `addmm_` that
fails on CUDA.

It cannot show time, memory, streams, CUDA's rounding or its unordered sums, or a kernel that CUDA
lacks. It has no generators, autocast, pinned memory, collectives or torch.compile,
and code behind `is_cuda` does not run. The counts are a model: one launch per operator, where CUDA
may need several, and a synchronisation only for the causes listed below. Copies from the CPU are
counted apart, as `uploads`, though on CUDA a blocking one waits too.

Importing it takes torch's one PrivateUse1 slot for good and makes it `torch.accelerator`, so that
`pin_memory=True` raises: use it in a process of its own. It rests on private parts of torch 2.13.
"""

from collections import Counter
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("second")
DEVICE, _HOST = torch.device("second", 0), torch.device("cpu")
# Autograd starts its device threads once, so after any earlier backward pass this one has none.
torch.autograd.set_multithreading_enabled(False)

# The host waits for a value, for a size that depends on values, or for a solver's error code.
_WAITS = {
    *("_local_scalar_dense", "equal", "allclose"),
    *("nonzero", "masked_select", "bincount", "_unique", "_unique2", "unique_dim"),
    *("unique_consecutive", "unique_dim_consecutive"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq"),
    *("linalg_pinv", "cholesky", "cholesky_inverse"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_", "_unsafe_index_put"}
_METADATA = {
    *("_unsafe_view", "unsafe_split", "is_set_to"),
    *("_nnz", "sparse_dim", "dense_dim", "_dimI", "_dimV", "is_coalesced", "_coalesced_"),
    *("_sparse_coo_tensor_with_dims", "_sparse_coo_tensor_with_dims_and_tensors"),
    *("sparse_compressed_tensor", "_sparse_compressed_tensor_with_dims"),
}
_PRODUCTS = {"mm", "addmm", "bmm", "baddbmm", "mv", "addmv"}
_COPIES, _SEQUENCES = {"copy_", "_to_copy"}, (list, tuple)


@dataclass(eq=False)
class Count:
    """What a block asked of the device. `causes` has the synchronisations by operator."""

    launches: int = 0
    uploads: int = 0
    causes: Counter = field(default_factory=Counter)
    flops: Counter = field(default_factory=Counter)
    """Floating-point operations in matrix products, by type."""

    @property
    def syncs(self):
        return self.causes.total()


_counts = []


@contextmanager
def counting():
    """Count kernel launches and host synchronisations. Blocks may be nested."""
    _counts.append(count := Count())
    try:
        yield count
    finally:
        _counts.remove(count)


_construct = torch._C._construct_storage_from_data_pointer
_on_metadata = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_set = partial(torch.ops.aten.set_.source_Storage_storage_offset.redispatch, _on_metadata)


def _storage(memory):
    """A device storage over a CPU storage, which it keeps alive."""
    storage = _construct(memory.data_ptr(), DEVICE, memory.nbytes())
    storage.host = memory
    return storage


def _new_storage(cls, *args, **kwargs):
    # Python cannot supply an allocator, and without one deepcopy and torch.load crash the process.
    if torch.device(kwargs.get("device") or _HOST).type == DEVICE.type:
        return _storage(cls(*args))
    return torch._C.StorageBase.__new__(cls, *args, **kwargs)


def _point(tensor, host):
    storage = _storage(host.untyped_storage())
    return _set(tensor, storage, host.storage_offset(), host.shape, host.stride())


def _sparse(tensor, move):
    """A sparse tensor whose indices and values are those of `tensor`, moved."""
    tensor = tensor.detach() if tensor.requires_grad else tensor
    options = {"size": tensor.shape, "check_invariants": False}
    if tensor.layout == torch.sparse_coo:
        parts = move(tensor._indices()), move(tensor._values())
        options |= {"device": parts[1].device, "is_coalesced": tensor.is_coalesced()}
        return torch.sparse_coo_tensor(*parts, **options)
    if tensor.layout in (torch.sparse_csr, torch.sparse_bsr):
        parts = move([tensor.crow_indices(), tensor.col_indices(), tensor.values()])
    else:
        parts = move([tensor.ccol_indices(), tensor.row_indices(), tensor.values()])
    return torch.sparse_compressed_tensor(
        *parts, layout=tensor.layout, device=parts[2].device, **options
    )


def _to_host(value):
    if isinstance(value, _SEQUENCES):
        return [_to_host(item) for item in value]
    if isinstance(value, torch.device):
        return _HOST
    if not isinstance(value, Tensor) or value.is_cpu:
        return value
    if value.layout != torch.strided:
        return _sparse(value, _to_host)
    storage = value.untyped_storage()
    if not hasattr(storage, "host"):  # Unpickling wraps the bare address.
        storage.host = _construct(storage.data_ptr(), _HOST, storage.nbytes())
    host = torch.empty(0, dtype=value.dtype, device=_HOST)
    return host.set_(storage.host, value.storage_offset(), value.shape, value.stride())


def _to_device(value):
    if isinstance(value, _SEQUENCES):
        return type(value)(map(_to_device, value))
    if not isinstance(value, Tensor):
        return value
    if value.layout != torch.strided:
        return _sparse(value, _to_device)
    host = value.clone() if value._is_zerotensor() else value
    return _point(torch._C._acc.create_empty_tensor((0,), host.dtype), host)


def _tensors(value):
    items = value if isinstance(value, _SEQUENCES) else [value]
    return [item for item in items if isinstance(item, Tensor)]


def _waits(name, given):
    if name in _INDEXING:
        index = _tensors(given["indices"])
        masks = [i for i in index if i.dtype in (torch.bool, torch.uint8) and not i.is_cpu]
        # x[mask] = number becomes a masked fill, which needs no count of the mask.
        fills = len(index) == 1 and "values" in given and not given["values"].ndim
        return 0 if fills and not given.get("accumulate") else len(masks)
    if name.startswith(("masked_fill", "index_fill")):
        return any(not value.is_cpu for value in _tensors(given["value"]))
    if name == "repeat_interleave":
        return given.get("output_size") is None
    return name in _WAITS or given.get("check_errors", False)


def _is_refused_by_cublas(target, left):
    """The shapes at which `addmm_` fails on CUDA with torch 2.11: one row, stored by columns."""
    rows, columns = target.shape
    return rows == 1 and min(columns, left.shape[1]) > 1 and target.stride() == (1, 1)


def _run(op, name, names, written, *args, **kwargs):
    given = dict(zip(names, args, strict=False)) | kwargs
    uploads = downloads = False
    if name in _COPIES:
        source = given["src" if name == "copy_" else "self"]
        target = args[0].device if name == "copy_" else given.get("device") or DEVICE
        uploads, downloads = isinstance(source, Tensor) and source.is_cpu, target == _HOST
    else:
        for key, value in given.items():
            for tensor in _tensors(value):
                if tensor.is_cpu and name in _INDEXING and key == "indices":
                    uploads = True
                elif tensor.is_cpu and (tensor.ndim or key in written):
                    raise RuntimeError(
                        "Expected all tensors to be on the same device, but found "
                        f"{DEVICE} and cpu (argument {key} of {op})"
                    )
    if name == "addmm_" and _is_refused_by_cublas(*args[:2]):
        raise RuntimeError("CUDA cannot add a product in place to one column-major row")
    for count in _counts:
        count.launches += "empty" not in name and name not in ("resize_", "_local_scalar_dense")
        count.uploads += uploads
        if name.rstrip("_") in _PRODUCTS:
            left, right = _tensors(args)[-2:]
            count.flops[left.dtype] += 2 * left.numel() * (right.shape[-1] if right.ndim > 1 else 1)
        if waits := downloads or _waits(name, given):
            count.causes["to cpu" if downloads else name] += waits
    hosts = {key: _to_host(value) for key, value in given.items()}
    result = op(*list(hosts.values())[: len(args)], **{key: hosts[key] for key in kwargs})
    for key in written:  # An operator may have resized its output.
        for tensor, host in zip(_tensors(given[key]), _tensors(hosts[key]), strict=True):
            if tensor.layout != torch.strided:
                raise NotImplementedError(f"{DEVICE} cannot write into a sparse tensor ({op})")
            if not tensor.is_cpu and (tensor.shape, tensor.stride()) != (host.shape, host.stride()):
                _point(tensor, host)
    if result is None or downloads:
        return result
    own = {id(hosts[key]): given[key] for key in written}
    if isinstance(result, tuple):
        return tuple(own[id(r)] if id(r) in own else _to_device(r) for r in result)
    return own[id(result)] if id(result) in own else _to_device(result)


def _register(library, key, host_key):
    """Give the dispatch key of one layout a kernel for every operator that the CPU has for it."""
    on_metadata = torch._C.DispatchKeySet(getattr(torch._C.DispatchKey, host_key))
    has = torch._C._dispatch_has_kernel_for_dispatch_key
    for full in torch._C._dispatch_get_all_op_names():
        general = ("CompositeExplicitAutograd", "CompositeExplicitAutogradNonFunctional")
        native = has(full, host_key)
        if not full.startswith("aten::") or not (native or any(has(full, k) for k in general)):
            continue
        name, _, overload = full.removeprefix("aten::").partition(".")
        op = getattr(getattr(torch.ops.aten, name), overload or "default")
        schema, reshapes = op._schema, torch.Tag.inplace_view in op.tags and name != "resize_"
        if op.is_view or reshapes or name in _METADATA:
            if native:  # These touch no values, so the CPU's own code will do.
                library.impl(op, partial(op.redispatch, on_metadata), key)
        elif native or name in _WAITS or any("Tensor" in str(r.type) for r in schema.returns):
            names = [argument.name for argument in schema.arguments]
            written = [a.name for a in schema.arguments if a.alias_info and a.alias_info.is_write]
            library.impl(op, partial(_run, op, name, names, written), key)


_library = torch.library.Library("aten", "IMPL")
for _layout in ("", "Sparse", "SparseCsr"):
    _register(_library, f"{_layout}PrivateUse1", f"{_layout}CPU")
torch.UntypedStorage.__new__ = staticmethod(_new_storage)
torch.second.device = nullcontext
