"""The cost model: from the shape of a working set to its precision, sample and Newton system.

Nothing else in the package makes these choices. Costs are in flops of a matrix product.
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
"""So they do where a Hessian costs more gradients than several solves by iteration."""
_SHARED_FACTOR_SHARE = 1 / 3
"""They win at this share of the size if the outputs are uncoupled, as a factor is mostly zeros."""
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
_TILE, _DEVICE_TILE, _LEAST_HEIGHT = 2**19, 2**24, 256
"""Entries of a tile or of its linear predictor: what a CPU's cache holds, or fills a GPU."""
_LEAST_SAMPLE, _ROWS_PER_FEATURE = 4000, 10
"""Rows that give the Hessian of a few hundred features to within about a half."""
_SAMPLE_BUDGET = 2
"""The gradients' worth of time that a sampled Hessian may take, if that buys more rows."""
_WORTH_SAMPLING = 1.5
"""A sample saves too little unless the data have this many times its rows."""
_FLOORS = {torch.float32: 2e-6, torch.float64: 1e-14}
"""The share of a Gram matrix's diagonal that its rounding can reach, in each precision."""

_CALLS = 6e6
"""The torch calls of one gradient."""
_READ, _MULTIPLY = 16, 4
"""A gradient reads each entry of X twice, and multiplies it twice by each output."""
_LINK = {torch.float32: 400, torch.float64: 200}
"""The row loss of one output. Steps in float32 also convert its argument and its value."""
_GRAM, _GATHER = 1.5, 100
"""For each row of a Hessian's sample: an entry of it, and copying one coordinate's feature."""
_PER_OUTPUT = 3e5
"""The calls that each further output adds to a Hessian."""
_SPARSE_HESSIAN = 4
"""A sparse Hessian goes through dense columns, at this many times the cost."""
_LEAST_COST = 1.5
"""Gradients that any Hessian costs, for its curvature and its calls."""
_GRAPH_CALLS, _INVERSE, _GRAPH_ENTRY, _GRAPH_FACTOR = 1e7, 4, 2000, 20
"""A graph's gradient: its calls, and each component's size cubed. Its Hessian: an entry, which is
gathered from four places, and its size cubed."""
_VMAP = 16
"""Autograd gives so many rows of a Hessian in the time of one gradient."""


class Smoothness(Enum):
    """The class of a loss, which decides the shape of its path."""

    SMOOTH = auto()
    QUADRATIC = auto()
    PIECEWISE_QUADRATIC = auto()
    PIECEWISE_LINEAR = auto()


class Shape(NamedTuple):
    """A working set of `size` coordinates out of `total`. Every rank sees the same."""

    size: int
    total: int
    smoothness: Smoothness = Smoothness.SMOOTH
    rows: int = 0
    """Those of a linear model, as are the `features` in the working set and the `outputs`."""
    features: int = 0
    outputs: int = 1
    stored: int | None = None
    """If X is sparse, the entries that a product with those features reads."""
    in_place: bool = False
    """Whether products with X where it lies are cheap, and lose few digits to its means."""
    sharded: bool = False
    closed_form: bool = True
    components: tuple[int, ...] = ()
    """The sizes of a graph's connected components."""
    row_groups: bool = False
    """Whether the penalty's terms are whole rows of the (features, outputs) table."""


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


class Plan(NamedTuple):
    precision: torch.dtype = torch.float64
    """That of the steps. A point that is reached in float32 needs a certificate."""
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
    lazy_rows: bool = False
    """Whether it pays to form only the rows of the Hessian that are asked for."""
    streamed: bool = False
    """Whether the linear predictor is too large to hold, and is formed tile by tile."""
    keeps_tiles: bool = False

    @property
    def estimate(self) -> torch.dtype | None:
        """The precision of the Hessian's estimate; None if it is exact."""
        return None if self.sample is None else self.precision

    @property
    def approximate(self) -> bool:
        """Whether a failure may be the plan's fault, and not the problem's."""
        rough = self.precision == torch.float32 and not self.gram
        return rough or self.system in (System.LBFGS, System.BLOCK_LBFGS)

    @property
    def floor(self) -> float:
        """The share of the Hessian's diagonal that is rounding."""
        return _FLOORS[self.estimate or torch.float64]


def plan(shape: Shape, precision: torch.dtype = torch.float32, factor: bool = False) -> Plan:
    """The cheapest way to take Newton steps on a working set.

    float32 as the least `precision` also allows a sampled Hessian. A caller that changes one term
    at a time needs a `factor`, however costly.
    """
    quadratic, rough = shape.smoothness is Smoothness.QUADRATIC, precision == torch.float32
    many = shape.outputs >= MANY_OUTPUTS and shape.rows * shape.outputs >= LARGE
    if many and shape.stored is None and not (factor or quadratic):
        return _streamed(shape, rough)
    dense = shape.rows * shape.features >= LARGE and shape.stored is None
    # A quadratic on most coordinates reads its rows once, and has no need to hold them.
    in_place = dense and shape.in_place and (2 * shape.size >= shape.total if quadratic else rough)
    storage = Storage.IN_PLACE if in_place else Storage.CACHED if dense else Storage.FORMED
    precision = precision if in_place else torch.float64
    estimated = rough and dense and not quadratic and (in_place or not shape.sharded)
    sample = _sample(shape, precision) if estimated else None
    cost = _cost(shape, precision, sample or shape.rows)

    shared = quadratic and shape.outputs > 1 and shape.size > _FEW and not factor
    if shared:
        affordable = not shape.row_groups and shape.size <= _SHARED_FACTOR_SHARE * FACTOR_SIZE
    else:
        affordable = shape.size <= FACTOR_SIZE and (quadratic or cost <= FACTOR_COST)
    if factor or affordable:
        system = System.LBFGS if estimated else System.CHOLESKY
    else:
        blocks = shape.size**2 <= BLOCK_ENTRIES * shape.outputs and shape.stored is None
        system = System.BLOCK_CG if shape.outputs > 1 and blocks else System.CG
    gram = shared or (quadratic and system is System.CHOLESKY)
    lazy = factor and shape.smoothness is Smoothness.SMOOTH and shape.size > _FEW
    return Plan(precision, storage, system, sample, cost, gram, shared, lazy)


def _streamed(shape: Shape, rough: bool) -> Plan:
    # A user's own criterion may hold float64 tensors.
    single = rough and shape.in_place and shape.closed_form
    storage = Storage.IN_PLACE if shape.in_place else Storage.CACHED
    system = System.BLOCK_LBFGS if rough else System.BLOCK_CG
    if shape.size**2 > BLOCK_ENTRIES * shape.outputs:
        system = System.CG
    cost = _cost(shape, torch.float64, shape.rows)
    if not rough and shape.outputs < shape.size <= FACTOR_SIZE:
        system = System.CHOLESKY  # Only a whole factor tells which of several twins must give way.
    keeps = single and shape.rows * (shape.total // shape.outputs) <= KEPT_TILES
    precision = torch.float32 if single else torch.float64
    return Plan(precision, storage, system, cost=cost, streamed=True, keeps_tiles=keeps)


def tile_height(features: int, outputs: int, device: torch.device, kept: bool = False) -> int:
    """Only the working set's features are read from a `kept` tile, so it can be taller."""
    entries = _TILE if device.type == "cpu" else _DEVICE_TILE
    return max(_LEAST_HEIGHT, entries // max(features // (4 if kept else 1), outputs))


def _gradient(shape: Shape, precision: torch.dtype) -> float:
    entries = shape.rows * shape.features if shape.stored is None else shape.stored
    products = entries * (_READ + _MULTIPLY * shape.outputs)
    return _CALLS + products + shape.rows * shape.outputs * _LINK[precision]


def _sample(shape: Shape, precision: torch.dtype) -> int:
    """As many rows as the Hessian needs, or as its budget pays for."""
    size = max(1, shape.size)
    needed = _ROWS_PER_FEATURE * min(shape.features, 2 * size // shape.outputs)
    paid = _SAMPLE_BUDGET * _gradient(shape, precision) / (_GRAM * size**2 + _GATHER * size)
    count = max(_LEAST_SAMPLE, needed, int(paid))
    return count if _WORTH_SAMPLING * count < shape.rows else shape.rows


def _cost(shape: Shape, precision: torch.dtype, sample: int) -> float:
    size = shape.size
    if shape.components:
        gradient = _GRAPH_CALLS + _INVERSE * sum(width**3 for width in shape.components)
        return _LEAST_COST + (_GRAPH_ENTRY * size**2 + _GRAPH_FACTOR * size**3) / gradient
    if not shape.rows:
        return _LEAST_COST + size / _VMAP
    rows = sample if shape.stored is None else shape.stored / max(1, shape.features)
    # The factor is float64, and so twice the price beside gradients in float32.
    factoring = size**3 * (8 // precision.itemsize) + _PER_OUTPUT * (shape.outputs - 1)
    cost = _LEAST_COST + (_GRAM * rows * size**2 + factoring) / _gradient(shape, precision)
    return cost * (_SPARSE_HESSIAN if rows < sample else 1)
