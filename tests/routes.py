"""The routes that a problem's size switches on, and how to reach them on small data.

A name is "module:attribute" under `torchpath`. The attribute may be dotted, as for a method or for
a field of a frozen dataclass of settings: "budgets.linear.settings:LINEAR.components". A name
that no longer exists raises an error, so these tables cannot fall behind the source unnoticed.
"""

import importlib
import inspect
import math
import random
import sys
from contextlib import ExitStack, contextmanager
from functools import cache, wraps

THRESHOLDS = {
    # Each is lowered to a value that is drawn between two bounds, evenly on a log scale. A range
    # that straddles the problems' sizes finds choices that two places make in different ways.
    "batches.solving:_ENTRIES": (100, 400),
    "batches.stars:_KEPT_ENTRIES": (1, 2),
    "budgets.layer.family:LAYER.searched_weights": (1, 4),
    "budgets.settings:SEARCH.small_hessian": (1, 8),
    "budgets.linear.settings:LINEAR.components": (2, 8),
    "budgets.linear.settings:LINEAR.component_rows": (12, 24),
    "budgets.linear.settings:LINEAR.stacked_coefficients": (1, 40),
    "budgets.tuning.settings:TUNING.batched_rows": (1, 40),
    "budgets.tuning.settings:TUNING.enough_nats": (1, 5),
    "budgets.tuning.settings:TUNING.enough_rows": (1, 5),
    "budgets.tuning.settings:TUNING.plentiful_nats": (1.0, 20.0),
    "linalg.computed:CHEAP_ENTRIES": (1, 1000),
    "linalg.computed:KEPT_ENTRIES": (1, 1000),
    "linalg.computed:SHORTLIST": (20, 40),
    "linalg.dense:TILE": (200, 2000),
    "linalg.dense:_COPIED": (1, 500),
    "linalg.designs:CHUNK": (300, 3000),
    "objectives.components:BIN": (2, 6),
    "objectives.plan:BLOCK_ENTRIES": (1, 200),
    "objectives.plan:FACTOR_SIZE": (3, 40),
    "objectives.plan:KEPT_TILES": (1, 1000),
    "objectives.plan:LARGE": (1, 200),
    "objectives.plan:MANY_OUTPUTS": (2, 4),
    "objectives.plan:WIDE_GRAPH": (2, 8),
    "objectives.plan:_AUTOGRAD_HESSIAN": (0.01, 1.0),
    "objectives.plan:_FEW": (1, 8),
    "objectives.plan:_LEAST_HEIGHT": (16, 48),
    "objectives.plan:_LEAST_SAMPLE": (20, 40),
    "objectives.plan:_PART": (1000, 5000),
    "objectives.plan:_SAMPLE_BUDGET": (1e-4, 1e-3),
    "objectives.plan:_TILE": (100, 500),
    "objectives.plan:_WINDOW_ENTRIES": (20, 2000),
    "objectives.plan:_WINDOW_SIZE": (2, 12),
    "objectives.softmax:_MANY": (1, 200),
    "penalties.partition:_DENSE": (1, 40),
    "solvers.batched.solver:_WIDE": (2, 20),
    "solvers.methods.proximal_model:PROXIMAL.dense": (1, 12),
    "solvers.methods.proximal_model:PROXIMAL.gradient_steps": (0.01, 0.3),
    "solvers.methods.window:WINDOW.large_support": (1, 6),
    "solvers.methods.window:WINDOW.least_points": (2, 5),
    "solvers.screening:SCREENING.small": (1, 8),
    "solvers.screening:SCREENING.small_by_knots": (1, 8),
    "solvers.screening:SCREENING.small_quadratic": (1, 8),
    "solvers.sizes.knots:KNOTS.least_edges": (1, 4),
    "trackers.screening:SPARE": (2, 6),
}

ROUTES = [
    # Each is a function that runs only on its route.
    "budgets.layer.family:LayerFamily._eliminated",
    "budgets.layer.ridge:best_ridge_by_factors",
    "budgets.linear.components:_dominant_subspace",
    "budgets.linear.piecewise:PiecewiseLinearFamily._exact",
    "budgets.tuning.batched_folds:BatchedFolds.__init__",
    "linalg.cache:Cache.select",
    "linalg.computed:Shortlist.__init__",
    "linalg.patterns:SparsePattern.__init__",
    "objectives.quadratic:SharedQuadratic.__init__",
    "objectives.sampling:sample_rows",
    "objectives.streamed:StreamedRestriction.__init__",
    "solvers.block_cholesky:BlockCholesky.__init__",
    "solvers.diagonal:ScaledDiagonal.__init__",
    "solvers.methods.graph_newton:GraphNewton.__init__",
    "solvers.methods.proximal:ProximalNewton.__init__",
    "solvers.methods.window:Window.minimise",
    "solvers.quasi_newton:LBFGS.__init__",
    "solvers.reweighted:minimum",
    "solvers.screening:screen",
    "solvers.shortlist:Shortlists.__init__",
    "solvers.sizes.knots:KnotSearch.__init__",
    "solvers.splitting:minimum",
    "solvers.systems:ConjugateGradients.__init__",
]


@cache
def places(name):
    """The (object, attribute) pairs that hold a name: its own, and those that imported it."""
    module, path = name.split(":")
    *parents, attribute = path.split(".")
    try:
        owner = importlib.import_module(f"torchpath.{module}")
        for parent in parents:
            owner = getattr(owner, parent)
        value = getattr(owner, attribute)
    except (ImportError, AttributeError) as error:
        raise LookupError(f"{name} is gone; update tests/routes.py") from error

    if parents or attribute.startswith("_"):
        return [(owner, attribute)]
    modules = [m for key, m in sys.modules.items() if key.startswith("torchpath.")]
    return [(m, attribute) for m in modules if vars(m).get(attribute) is value]


def forget_missing():
    """Drop the names that this version of the package lacks, to run against another release."""
    for name in [*THRESHOLDS, *ROUTES]:
        try:
            places(name)
        except LookupError:
            THRESHOLDS.pop(name) if name in THRESHOLDS else ROUTES.remove(name)


@contextmanager
def _replaced(name, replace):
    def assign(value):
        for owner, attribute in places(name):
            # A frozen dataclass refuses an ordinary assignment.
            setter = setattr if inspect.isclass(owner) else object.__setattr__
            setter(owner, attribute, value)

    original = getattr(*places(name)[0])
    assign(replace(original))
    try:
        yield
    finally:
        assign(original)


def drawn_thresholds(seed):
    """New values for a random subset of the thresholds, which is sometimes empty.

    Each name has a stream of its own, so a seed keeps its values when the table changes.
    """
    share = random.Random(seed).choices([0.0, 0.15, 0.6], [0.3, 0.4, 0.3])[0]
    values = {}
    for name, (low, high) in THRESHOLDS.items():
        draws = random.Random(f"{seed} {name}")
        if draws.random() < share:
            value = math.exp(draws.uniform(math.log(low), math.log(high)))
            values[name] = round(value) if isinstance(low, int) else value
    return values


@contextmanager
def lowered(values):
    """Give some thresholds other values, and put the old ones back afterwards."""
    with ExitStack() as stack:
        for name, value in values.items():
            stack.enter_context(_replaced(name, lambda _, value=value: value))
        yield


@contextmanager
def watched():
    """A set that collects the names of the routes as they run."""
    reached = set()

    def recording(name):
        def wrap(function):
            @wraps(function)
            def record(*args, **kwargs):
                reached.add(name)
                return function(*args, **kwargs)

            return record

        return wrap

    with ExitStack() as stack:
        for name in ROUTES:
            stack.enter_context(_replaced(name, recording(name)))
        yield reached
