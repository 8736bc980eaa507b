"""Every method with every check that suits it, and the route that each kind of problem takes."""

import numpy as np
import oracle
import pytest
import routes
import torch
from problems import correlated, make_case
from torch.nn.functional import softshrink

import torchpath as tp
from torchpath.fitting.binding import bind
from torchpath.losses.base import objective_of
from torchpath.results.solution import Solution, State
from torchpath.solvers import checks, methods
from torchpath.solvers.checks.edges import ListedEdges
from torchpath.solvers.checks.full_pass import FullPass
from torchpath.solvers.continuation import Continuation, Route
from torchpath.solvers.grid import ACCURACY
from torchpath.solvers.methods.graph_newton import GraphNewton
from torchpath.solvers.methods.newton import Newton
from torchpath.solvers.methods.proximal import ProximalNewton
from torchpath.solvers.methods.window import GramWindow, Window
from torchpath.solvers.origin import origin
from torchpath.solvers.parts import Check, Method
from torchpath.solvers.sizes import bracket
from torchpath.solvers.systems import Cholesky

X = correlated(np.random.default_rng(0), 80, 40)


class OwnLasso(tp.Penalty):
    def value(self, coef):
        return coef.abs().sum()

    def prox(self, coef, step):
        return softshrink(coef, step)

    def group_labels(self, coef):
        labels = torch.arange(coef.numel()).view(coef.shape)
        return labels if coef.ndim == 1 else labels.minimum(labels.T)  # A graph's are symmetric.


PAIRS = [
    (Newton, FullPass, "Logistic"),
    (Newton, ListedEdges, "GaussianGraphical"),
    (GraphNewton, FullPass, "GaussianGraphical"),
    (GraphNewton, ListedEdges, "GaussianGraphical"),
    (Window, FullPass, "Logistic"),
    (ProximalNewton, FullPass, "Logistic"),
    (ProximalNewton, FullPass, "GaussianGraphical"),
]


def test_the_contract_covers_every_part():
    def descendants(kind):
        return {d for child in kind.__subclasses__() for d in {child, *descendants(child)}}

    for base, column, package in ((Method, 0, methods), (Check, 1, checks)):
        built_in = {k for k in descendants(base) if k.__module__.startswith(package.__name__)}
        # GramWindow holds every coordinate, so it leaves nothing to check.
        assert built_in - {GramWindow} == {pair[column] for pair in PAIRS}


@pytest.mark.parametrize(("kind", "check", "name"), PAIRS)
def test_a_check_finds_all_that_a_method_was_not_given(kind, check, name):
    """No entry is predicted, so every term must be found by the check."""
    case = make_case(name, X[:, :12] if name == "GaussianGraphical" else X)
    with torch.no_grad():
        problem = bind(
            objective_of(case.loss()), OwnLasso() if kind is ProximalNewton else tp.Lasso()
        )
        start, gradient = origin(problem)
        method = kind(problem)
        method.screens = True
        method.room = lambda waiting, node: 0
        sizes, minimise = [], method.minimise
        method.minimise = lambda index, *rest: sizes.append(len(index)) or minimise(index, *rest)
        fallback = (Newton(problem),) if kind is Window else ()
        route = Route((method, *fallback), check(problem), bracket.search)
        assert route.check.begin(start, gradient)
        targets = [(start.lam * 0.85**i, i != 2) for i in range(1, 7)]
        nodes = list(Continuation(problem, route, start).follow(targets, ACCURACY))

    assert [node.lam for node in nodes] == [lam for lam, wanted in targets if wanted]
    assert sizes[0] == len(start.index) and sizes[0] + 3 < sizes[-1] < problem.count / 2
    for node in nodes:
        solution = Solution(State(node, problem.parametrization, problem.terms, problem))
        assert oracle.kkt(case, solution) <= 1e-6


GRID = {"lambdas": 3, "lambda_min_ratio": 0.3}
WIDE_GRAPH = {"objectives.plan:WIDE_GRAPH": 8}
STREAMED = {"objectives.plan:MANY_OUTPUTS": 3, "objectives.plan:LARGE": 1}
SHORTLISTED = {
    f"linalg.computed:{name}": 30 for name in ("CHEAP_ENTRIES", "KEPT_ENTRIES", "SHORTLIST")
}
CASES = {
    # A function that runs only on the route: the loss, penalty, arguments and thresholds for it.
    "methods.window:Window.minimise": (
        "Poisson",
        None,
        {"lambdas": 12, "lambda_min_ratio": 0.3},
        {},
    ),
    "methods.proximal:ProximalNewton.__init__": ("Poisson", OwnLasso(), GRID, {}),
    "methods.graph_newton:GraphNewton.__init__": ("GaussianGraphical", None, GRID, WIDE_GRAPH),
    "systems:ConjugateGradients.__init__": ("GaussianGraphical", None, GRID, WIDE_GRAPH),
    "sizes.knots:KnotSearch.__init__": (
        "GaussianGraphical",
        None,
        GRID | {"max_active": 20},
        WIDE_GRAPH | {"solvers.sizes.knots:KNOTS.least_edges": 5},
    ),
    "shortlist:Shortlists.__init__": ("KernelLogistic", None, GRID, SHORTLISTED),
    "block_cholesky:BlockCholesky.__init__": ("Multinomial", None, GRID, STREAMED),
    "quasi_newton:LBFGS.__init__": ("Multinomial", None, GRID, STREAMED),
    "reweighted:minimum": ("Responses", tp.GroupLasso(), GRID, {}),
    "screening:screen": (
        "Logistic",
        None,
        {"lambda_min_ratio": 0.5},
        {"solvers.screening:SCREENING.small_by_knots": 5},
    ),
}


@pytest.mark.parametrize("route", CASES)
def test_a_route_is_taken_by_its_problem_and_not_by_a_plain_one(route):
    name, penalty, arguments, thresholds = CASES[route]
    case = make_case(name, X, **({"gamma": 0.02} if "Kernel" in name else {}))
    with routes.lowered(thresholds), routes.watched() as reached:
        path = tp.trace(case.loss(), penalty, **arguments)
    assert f"solvers.{route}" in reached
    last = path.at(path.lambdas[-1])
    assert oracle.kkt(case, last, None if isinstance(penalty, OwnLasso) else penalty) <= 1e-6

    with routes.watched() as reached:
        tp.trace(make_case("Logistic").loss(), **GRID)
    assert f"solvers.{route}" not in reached


def test_the_knot_search_finds_a_size_without_the_bracket(monkeypatch):
    monkeypatch.delattr(bracket, "_Bracket")
    case = make_case("GaussianGraphical", X)
    with routes.lowered(WIDE_GRAPH | {"solvers.sizes.knots:KNOTS.least_edges": 5}):
        solution = tp.solve(case.loss(), size=150)
    assert len(solution.active) == 150
    assert oracle.kkt(case, solution) <= 1e-6


def test_a_short_exact_path_forms_few_rows_of_the_hessian(monkeypatch):
    case = make_case("Logistic", correlated(np.random.default_rng(0), 400, 90))
    original = Cholesky.hessian_with
    shares = []

    def recorded(self, rows):
        hessian = original(self, rows)
        shares.append(float(hessian.any(1).double().mean()))
        return hessian

    monkeypatch.setattr(Cholesky, "hessian_with", recorded)
    path = tp.trace(case.loss(), max_active=12)
    assert np.median(shares) < 0.25
    assert max(oracle.kkt(case, path.at(lam)) for lam in path.lambdas.tolist()) <= 1e-8

    with routes.lowered({"solvers.systems:SYSTEMS.lazy_share": 0.0}):
        whole = tp.trace(case.loss(), max_active=12)
    assert shares[-1] == 1
    torch.testing.assert_close(path.lambdas, whole.lambdas, rtol=1e-8, atol=0)
