"""The cost model: from the shape of a working set to its precision, sample and Newton system.

`solvers/route.py` chooses the method that uses the working set.
Costs are in flops of a matrix product.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import torch

LARGE = 2**18
"""From this many entries on, a product is bound by memory and no longer by calls."""
FACTOR_SIZE = 3000
"""Beyond this many coordinates a factor takes about a second, and conjugate gradients win."""
FACTOR_COST = 150.0
"""Conjugate gradients also win where a Hessian costs more than this many gradients."""
_SHARED_FACTOR_SHARE = 1 / 3
"""The share of `FACTOR_SIZE` that applies to uncoupled outputs, whose factor is mostly zeros."""
CHEAP = 5.0
"""A Hessian that costs fewer gradients than this is not worth keeping stale."""
_FEW = 48
"""Up to this many coordinates the whole Hessian takes one call, and anything cleverer several."""
BLOCK_ENTRIES = 2**25
"""The most entries in the outputs' blocks. With their factors and inverses they take under 1 GB."""
MANY_OUTPUTS = 32
"""From this many outputs on, the Hessian is close to its blocks within each."""
KEPT_TILES = 2**27
"""The most entries of X (512 MB) that are kept as float32 tiles, to spare each pass making them."""
_TILE = 2**19
"""Entries of a tile, or of its linear predictor, that a CPU's cache holds."""
_DEVICE_TILE = 2**24
"""Entries of a tile that keep a GPU busy."""
_LEAST_HEIGHT = 256
"""Rows of a tile, under which its products are bound by reading the coefficients."""
_LEAST_SAMPLE = 4000
"""Rows that give the Hessian of a few hundred features to within about a half."""
_ROWS_PER_FEATURE = 10
"""Rows in a Hessian's sample for each feature, where there are more features than that."""
_SAMPLE_BUDGET = 2
"""The gradients' worth of time that a sampled Hessian may take, if that buys more rows."""
_WORTH_SAMPLING = 1.5
"""A sample saves too little unless the data have this many times its rows."""
LONGEST_WINDOW = 32
"""The most λ of a grid that are solved together."""
_WINDOW_ENTRIES = 2**22
"""A window copies its features and forms their Hessian, so they have at most so many entries."""
_WINDOW_SIZE = 1200
"""Beyond this many coordinates, a factor for each window costs more than it saves."""
_WINDOW_PREDICTORS = 2**18
"""The rows times the points of a window, which should stay in the cache."""
_SPARSE_TABLE = 0.25
"""Up to this share of a table's entries, a product entry by entry beats a dense one."""
_PART = 2**21
"""Entries in a table of a batch's part on a CPU, where it should stay near the cache."""
_DEVICE_PART = 2**26
"""Entries in such a table on an accelerator, where each part costs thousands of launches."""
WIDE_GRAPH = 128
"""From this many variables on, a graph's time goes into its entries and no longer into calls."""
_SPARSE_SHARE = 0.15
"""The share of a block's size squared, in edges, under which sparse products are the faster."""
_MANY_EDGES = 20
"""Edges for each variable, from which a better preconditioner saves more products than it costs."""
_FLOORS = {torch.float32: 2e-6, torch.float64: 1e-14}
"""The share of a Gram matrix's diagonal that its rounding can reach, in each precision."""

_CALLS = 6e6
"""The cost of the torch calls of one gradient."""
_READ = 16
"""The cost of reading an entry of X twice, as a gradient does."""
_MULTIPLY = 4
"""The cost of multiplying an entry of X twice by one output."""
_LINK = {torch.float32: 400, torch.float64: 200}
"""The cost of one output's row loss. Steps in float32 also convert its argument and its value."""
_GRAM = 1.5
"""The cost of one entry of a Hessian, for each row of its sample."""
_GATHER = 100
"""The cost of copying one coordinate's feature, for each row of a Hessian's sample."""
_PER_OUTPUT = 3e5
"""The calls that each further output adds to a Hessian."""
_SPARSE_HESSIAN = 4
"""A sparse Hessian goes through dense columns, at this many times the cost."""
_LEAST_COST = 1.5
"""Gradients that any Hessian costs, for its curvature and its calls."""
_GRAPH_CALLS = 1e7
"""The cost of the torch calls of a graph's gradient."""
_INVERSE = 4
"""The cost of inverting a component of a graph, over its size cubed."""
_GRAPH_ENTRY = 2000
"""The cost of an entry of a graph's Hessian, which is gathered from four places."""
_GRAPH_FACTOR = 20
"""The cost of factoring and updating a graph's Hessian, over its size cubed."""
_VMAP = 16
"""Autograd gives so many rows of a Hessian in the time of one gradient, on small data."""
_ACTIVATION = 60
"""The cost of an entry that autograd computes, stores and differentiates."""
_AUTOGRAD_HESSIAN = 25.0
"""L-BFGS takes about so many gradients at one λ, so a Hessian that costs more does not pay."""
_AUTOGRAD_FACTOR_COST = 1000.0
"""Where autograd's Hessian is needed all the same, it is formed up to this cost in gradients. No
good preconditioner is known for it, so conjugate gradients win later than for a linear model."""
_VMAPPED_ENTRIES = 2**24
"""The most activations (128 MB) in the rows of a Hessian that autograd takes at once."""


class Smoothness(Enum):
    """The class of a loss, which decides the shape of its path."""

    SMOOTH = auto()
    QUADRATIC = auto()
    PIECEWISE_QUADRATIC = auto()
    PIECEWISE_LINEAR = auto()


class Workload(NamedTuple):
    """The work in a loss that autograd differentiates, for each of its chunks of rows."""

    data: int = 0
    """The entries that are read and do not depend on the coefficients."""
    activations: int = 0
    """The entries that are computed from the coefficients."""
    products: int = 0
    """The multiplications in matrix products."""
    single: bool = False
    """Whether the loss can be evaluated in float32."""

    @property
    def row_cost(self) -> float:
        """The cost of a row of the Hessian, in gradients. Rows share the calls and the reading."""
        arithmetic = _MULTIPLY * self.products + _ACTIVATION * self.activations
        return (_CALLS / _VMAP + 2 * arithmetic) / (_CALLS + _READ * self.data + arithmetic)


class Shape(NamedTuple):
    """A working set of `size` coordinates out of `total`. Every rank sees the same."""

    size: int
    total: int
    smoothness: Smoothness = Smoothness.SMOOTH
    rows: int = 0
    """A linear model's rows. `features` are those in the working set."""
    features: int = 0
    outputs: int = 1
    stored: int | None = None
    """If X is sparse, the entries that a product with those features reads."""
    in_place: bool = False
    """Whether products with X where it lies are cheap, and lose few digits to its means."""
    sharded: bool = False
    closed_form: bool = True
    variables: int = 0
    """A graph's variables."""
    components: tuple[int, ...] = ()
    """The sizes of a graph's blocks, which no edge joins, without its isolated variables."""
    row_groups: bool = False
    """Whether the penalty's terms are whole rows of the (features, outputs) table."""
    workload: Workload | None = None
    """That of a loss which is known only through autograd."""

    @property
    def quadratic(self) -> bool:
        return self.smoothness is Smoothness.QUADRATIC


class Storage(Enum):
    """Where the products with the working set's features read them."""

    FORMED = auto()
    """A fresh float64 copy, which is sparse if X is."""
    CACHED = auto()
    """A float64 buffer that the next working set takes over."""
    IN_PLACE = auto()
    """X itself. Steps in float32 read a buffer in that precision."""


class System(Enum):
    """The kinds of `NewtonSystem`."""

    CHOLESKY = auto()
    LBFGS = auto()
    """Around the Cholesky factor of an estimated Hessian."""
    CG = auto()
    BLOCK_CG = auto()
    """Preconditioned by the Cholesky factors of each output's own block."""
    BLOCK_LBFGS = auto()
    """Around the same factors."""
    DIAGONAL_LBFGS = auto()
    """Around an estimate of the diagonal, from gradients alone. The working set is every
    coordinate, since a gradient costs no less on a few."""


class Plan(NamedTuple):
    precision: torch.dtype = torch.float64
    """The precision of the steps. A point that is reached in float32 needs a certificate."""
    storage: Storage = Storage.FORMED
    system: System = System.CHOLESKY
    sample: int | None = None
    """The rows that the Hessian is estimated from; None if it is exact."""
    cost: float = 1.0
    """The time to form and factor the Hessian, in gradients."""
    gram: bool = False
    """Whether a quadratic is held as its Gram matrix, so that no step reads X."""
    shared: bool = False
    """Whether that is one matrix between the features, which all the outputs share."""
    streamed: bool = False
    """Whether the linear predictor is too large to hold, and is formed tile by tile."""
    keeps_tiles: bool = False
    """Whether the tiles of X are kept in float32 from one pass to the next."""
    costly_gradient: bool = False
    """Whether each gradient takes so long that values and the last digits are done without."""
    lazy_rows: bool = False
    """Whether the rows of the Hessian may be formed only when they are used."""
    reuses_hessian: bool = False
    """Whether the Hessian changes smoothly and costs enough for an old one to be worth using."""

    def inherits_hessian(self, previous: Plan | None, definite: bool) -> bool:
        """Whether to extend the Hessian of the `previous` working set, and not form a new one."""
        # An estimate can be extended only by rows from the same sample, in the same precision.
        alike = previous is None or previous.estimate == self.estimate
        return self.gram or (self.reuses_hessian and definite and alike)

    @property
    def factors(self) -> bool:
        """Whether the system holds the whole Hessian, or its estimate, and a factor of that."""
        return self.system in (System.CHOLESKY, System.LBFGS)

    @property
    def estimate(self) -> torch.dtype | None:
        """The precision of the Hessian's estimate; None if it is exact."""
        return None if self.sample is None else self.precision

    @property
    def approximate(self) -> bool:
        """Whether a failure may be the plan's fault, and not the problem's."""
        rough = self.precision == torch.float32 and not self.gram
        return rough or self.system in (System.LBFGS, System.BLOCK_LBFGS, System.DIAGONAL_LBFGS)

    @property
    def all_single(self) -> bool:
        """Whether a step's gradient is summed afresh in float32, and not only its change."""
        afresh = self.streamed or self.system is System.DIAGONAL_LBFGS
        return afresh and self.precision == torch.float32

    @property
    def floor(self) -> float:
        """The share of the Hessian's diagonal that is rounding."""
        return _FLOORS[self.estimate or torch.float64]


def plan(shape: Shape, precision: torch.dtype = torch.float32, factor: bool = False) -> Plan:
    """The cheapest way to take Newton steps on a working set.

    float32 as the least `precision` also allows a sampled Hessian. A caller that changes one term
    at a time needs a `factor`, however costly.
    """
    approximate = precision == torch.float32
    if _is_streamed(shape, factor):
        return _streamed(shape, approximate)
    if approximate and not (factor or affords_hessian(shape)):
        return _from_gradients(shape)

    storage = _storage(shape, approximate)
    if storage is not Storage.IN_PLACE:
        precision = torch.float64
    sample = _sample(shape, storage, precision) if approximate else None
    cost = _cost(shape, precision, sample or shape.rows)

    shared = shape.quadratic and shape.outputs > 1 and shape.size > _FEW and not factor
    if factor or _affords_factor(shape, cost, shared):
        system = System.CHOLESKY if sample is None else System.LBFGS
    else:
        system = _iterative_system(shape)

    smooth = shape.smoothness is Smoothness.SMOOTH
    return Plan(
        precision,
        storage,
        system,
        sample,
        cost,
        gram=shared or (shape.quadratic and system is System.CHOLESKY),
        shared=shared,
        lazy_rows=factor and smooth and shape.size > _FEW,
        reuses_hessian=smooth and (cost >= CHEAP or sample is not None),
    )


def _storage(shape: Shape, approximate: bool) -> Storage:
    if shape.rows * shape.features < LARGE or shape.stored is not None:
        return Storage.FORMED
    # A quadratic on most coordinates reads its rows once, and has no need to hold them.
    pays = 2 * shape.size >= shape.total if shape.quadratic else approximate
    return Storage.IN_PLACE if shape.in_place and pays else Storage.CACHED


def _affords_factor(shape: Shape, cost: float, shared: bool) -> bool:
    if shape.variables >= WIDE_GRAPH:  # Its Hessian products are cheap beside any factor.
        return False
    if shape.workload is not None:
        return shape.size <= FACTOR_SIZE and cost <= _AUTOGRAD_FACTOR_COST
    if shared:
        return not shape.row_groups and shape.size <= _SHARED_FACTOR_SHARE * FACTOR_SIZE
    return shape.size <= FACTOR_SIZE and (shape.quadratic or cost <= FACTOR_COST)


def affords_hessian(shape: Shape) -> bool:
    """False where autograd's Hessian costs more than the gradients that it saves."""
    return shape.workload is None or shape.size * shape.workload.row_cost <= _AUTOGRAD_HESSIAN


def hessian_rows_at_once(workload: Workload) -> int:
    return max(1, min(256, _VMAPPED_ENTRIES // max(1, workload.activations)))


def _from_gradients(shape: Shape) -> Plan:
    work = shape.workload
    assert work is not None
    # float32 halves the cost of the products. It pays if what it saves outweighs all the rest.
    saved = (_READ * work.data + _MULTIPLY * work.products) / 2
    single = work.single and saved > _CALLS + _ACTIVATION * work.activations
    precision = torch.float32 if single else torch.float64
    return Plan(precision, system=System.DIAGONAL_LBFGS, cost=_cost(shape, precision, 0))


def _iterative_system(shape: Shape) -> System:
    return System.BLOCK_CG if has_blocks(shape) else System.CG


def window_length(shape: Shape) -> int:
    """The most λ to solve together on a working set of one output; 1 if windows do not pay."""
    entries = shape.rows * shape.features if shape.stored is None else shape.stored
    if entries > _WINDOW_ENTRIES or shape.size > _WINDOW_SIZE:
        return 1
    return max(1, min(LONGEST_WINDOW, _WINDOW_PREDICTORS // shape.rows))


def has_blocks(shape: Shape) -> bool:
    """Whether there are several outputs, and the Hessians within each can be formed and held."""
    fit = shape.size**2 <= BLOCK_ENTRIES * shape.outputs
    return shape.outputs > 1 and shape.stored is None and fit


def is_sparse_block(variables: int, entries: int) -> bool:
    """Whether a block of a graph, with so many entries in one triangle, is treated as sparse."""
    return variables >= WIDE_GRAPH and entries <= _SPARSE_SHARE * variables**2


def pays_to_precondition(variables: int, entries: int) -> bool:
    """Whether a block of a graph is worth more than a diagonal preconditioner."""
    return not is_sparse_block(variables, entries) or entries > _MANY_EDGES * variables


def _is_streamed(shape: Shape, factor: bool) -> bool:
    many = shape.outputs >= MANY_OUTPUTS and shape.rows * shape.outputs >= LARGE
    return many and shape.stored is None and not (factor or shape.quadratic)


def _streamed(shape: Shape, approximate: bool) -> Plan:
    # A user's own criterion may hold float64 tensors.
    single = approximate and shape.in_place and shape.closed_form
    cost = _cost(shape, torch.float64, shape.rows)
    return Plan(
        torch.float32 if single else torch.float64,
        Storage.IN_PLACE if shape.in_place else Storage.CACHED,
        _streamed_system(shape, approximate),
        cost=cost,
        streamed=True,
        keeps_tiles=single and shape.rows * (shape.total // shape.outputs) <= KEPT_TILES,
        costly_gradient=True,
        reuses_hessian=shape.smoothness is Smoothness.SMOOTH and cost >= CHEAP,
    )


def _streamed_system(shape: Shape, approximate: bool) -> System:
    if not approximate and shape.outputs < shape.size <= FACTOR_SIZE:
        return System.CHOLESKY  # Only a whole factor tells which of equal columns must give way.
    if approximate and has_blocks(shape):
        return System.BLOCK_LBFGS
    return _iterative_system(shape)


def prefers_entries(share: float, dtype: torch.dtype, device: torch.device) -> bool:
    """Whether to multiply entry by entry with a table of which this share is in use.

    A GPU's dense products in float32 are too fast to beat, but many are 64 times slower in float64.
    """
    return share <= _SPARSE_TABLE and (device.type == "cpu" or dtype == torch.float64)


def part_entries(device: torch.device) -> int:
    """The entries of the largest table that a part of a batch holds."""
    return _PART if device.type == "cpu" else _DEVICE_PART


def tile_height(features: int, outputs: int, device: torch.device, kept: bool = False) -> int:
    """Only the working set's features are read from a `kept` tile, so it can be taller."""
    entries = _TILE if device.type == "cpu" else _DEVICE_TILE
    return max(_LEAST_HEIGHT, entries // max(features // (4 if kept else 1), outputs))


def _gradient(shape: Shape, precision: torch.dtype) -> float:
    entries = shape.rows * shape.features if shape.stored is None else shape.stored
    products = entries * (_READ + _MULTIPLY * shape.outputs)
    return _CALLS + products + shape.rows * shape.outputs * _LINK[precision]


def _sample(shape: Shape, storage: Storage, precision: torch.dtype) -> int | None:
    """As many rows as the Hessian needs, or as its budget pays for; None if it must be exact."""
    if storage is Storage.FORMED or shape.quadratic:
        return None
    if shape.sharded and storage is not Storage.IN_PLACE:
        return None
    size = max(1, shape.size)
    needed = _ROWS_PER_FEATURE * min(shape.features, 2 * size // shape.outputs)
    paid = _SAMPLE_BUDGET * _gradient(shape, precision) / (_GRAM * size**2 + _GATHER * size)
    count = max(_LEAST_SAMPLE, needed, int(paid))
    return count if _WORTH_SAMPLING * count < shape.rows else shape.rows


def _cost(shape: Shape, precision: torch.dtype, sample: int) -> float:
    size = shape.size
    if shape.variables:
        gradient = _GRAPH_CALLS + _INVERSE * sum(width**3 for width in shape.components)
        return _LEAST_COST + (_GRAPH_ENTRY * size**2 + _GRAPH_FACTOR * size**3) / gradient
    if not shape.rows:
        return _LEAST_COST + size * (shape.workload or Workload()).row_cost
    rows = sample if shape.stored is None else shape.stored / max(1, shape.features)
    # The factor is float64, and so twice the price beside gradients in float32.
    factoring = size**3 * (8 // precision.itemsize) + _PER_OUTPUT * (shape.outputs - 1)
    cost = _LEAST_COST + (_GRAM * rows * size**2 + factoring) / _gradient(shape, precision)
    return cost * (_SPARSE_HESSIAN if rows < sample else 1)
