"""The kinds of input that break path software."""

from itertools import pairwise

import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
import torch
from numpy.testing import assert_allclose
from oracle import Case
from problems import correlated, make_case
from sklearn.datasets import load_breast_cancer, load_iris
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses

TRACKERS = ["LeastSquares", "Logistic", "Huber", "Quantile"]
RNG = np.random.default_rng
X0, Y0 = make_case("Logistic").X, make_case("Logistic").y


def order(path):
    return [(event.kind, event.index) for event in path.events]


def assert_exact(case, path, penalty=None):
    if case.name in ("Quantile", "Hinge"):
        assert oracle.objective_gap(case, path, penalty) <= 1e-9
    else:
        assert oracle.worst_kkt(case, path, penalty, most=25) <= 1e-8


@pytest.mark.parametrize("integrator", ["newton", "ode"])
def test_exact_ties(integrator):
    loss = losses.LeastSquares(np.eye(4), [3, 3, -3, 1], intercept=False)
    path = tp.trace(loss, integrator=integrator)
    assert_allclose(path.lambdas, [0.75, 0.25, 0], rtol=1e-9)
    assert_allclose([e.lam for e in path.events], [0.75, 0.75, 0.75, 0.25], rtol=1e-9)


@pytest.mark.parametrize("integrator", ["newton", "ode"])
def test_simultaneous_exits(integrator):
    for seed in range(100):
        X, y = correlated(RNG(seed), 15, 6, 0.9), RNG(seed + 100).standard_normal(15)
        single = tp.trace(losses.LeastSquares(X, y, intercept=False))
        if any(event.kind == "leave" for event in single.events):
            break
    loss = losses.LeastSquares(np.kron(np.eye(2), X), np.tile(y, 2), intercept=False)
    double = tp.trace(loss, integrator=integrator)
    assert sum(event.kind == "leave" for event in double.events) >= 2
    for lam in oracle.probes(single):
        assert_close(double.at(lam / 2).coef, single.at(lam).coef.repeat(2))


@pytest.mark.parametrize("lambdas", [None, 10])
@pytest.mark.parametrize("name", [*TRACKERS, "Cox", "Multinomial"])
def test_the_first_of_dependent_columns_is_chosen(name, lambdas):
    case = make_case(name)
    plain = tp.trace(case.loss(), lambda_min_ratio=0.01, lambdas=lambdas)
    case.X = np.c_[X0, X0[:, 0], -X0[:, 1]]
    path = tp.trace(case.loss(), lambda_min_ratio=0.01, lambdas=lambdas)
    assert order(path) == order(plain)
    case.X = np.c_[case.X, X0[:, 0] + 1e-9 * RNG(0).standard_normal(60), X0[:, :2].mean(1)]
    path, lam = (
        tp.trace(case.loss(), lambda_min_ratio=0.01, lambdas=lambdas),
        plain.lambdas[-1] * 1.3,
    )
    assert_allclose(
        path.at(lam).decision_function(case.X), plain.at(lam).decision_function(X0), atol=1e-6
    )


@pytest.mark.parametrize("name", [*TRACKERS, "SquaredHinge", "Hinge"])
def test_more_columns_than_rows(name):
    case = make_case(name, RNG(0).standard_normal((12, 60)))
    path = tp.trace(case.loss())
    assert path.stop is (tp.Stop.SEPARATED if name == "Logistic" else tp.Stop.COMPLETE)
    assert path.sizes.max() <= 12
    assert_exact(case, path)


@pytest.mark.parametrize("gamma", [1e-3, 1.0, 1e4])
def test_repeated_rows_in_a_kernel(gamma):
    case = make_case("KernelLogistic", X0[:, :2], gamma=gamma)
    doubled = Case(case.name, np.tile(case.X, (2, 1)), np.tile(case.y, 2), case.options)
    once, twice = (tp.trace(c.loss(), lambda_min_ratio=0.05) for c in (case, doubled))
    assert_exact(doubled, twice)
    lam = once.lambdas[-1] * 1.01
    assert_allclose(*(p.at(lam).decision_function(case.X) for p in (once, twice)), atol=1e-6)


@pytest.mark.parametrize("name", [*TRACKERS, "Cox", "GaussianGraphical"])
def test_units(name):
    case = make_case(name)
    expected = order(tp.trace(case.loss()))
    for X in (X0 * 1e-8, X0 * 1e8, X0 + np.array([1e6, 0, 1000, 0, 0, 0])):
        assert order(tp.trace(Case(name, X, case.y, case.options).loss())) == expected
    for scale in (1e-8, 1e8) if name in ("LeastSquares", "Huber", "Quantile") else ():
        options = {"delta": scale} if name == "Huber" else {}
        assert order(tp.trace(Case(name, X0, case.y * scale, options).loss())) == expected


@pytest.mark.parametrize(
    "dtype", [torch.float32, torch.float16, torch.bfloat16, torch.int32, torch.bool]
)
def test_low_precision(dtype):
    X = torch.tensor(3 * X0.clip(0)).to(dtype)
    low, high = (tp.trace(losses.Logistic(data, Y0), max_knots=5) for data in (X, X.double()))
    assert torch.equal(low.lambdas, high.lambdas)


def test_the_callers_data_are_untouched():
    frozen = X0.copy()
    frozen.flags.writeable = False
    tracked, w = torch.tensor(X0, requires_grad=True), torch.ones(60, dtype=torch.float64)
    expected = tp.trace(losses.Logistic(X0.copy(), Y0, standardize=True)).lambdas
    for X in (
        frozen,
        np.asfortranarray(X0),
        X0[::-1].copy()[::-1],
        X0.repeat(2, 1)[:, ::2],
        tracked,
    ):
        path = tp.trace(losses.Logistic(X, Y0, weights=w, standardize=True))
        assert_close(path.lambdas, expected)
        assert np.array_equal(X.detach() if X is tracked else X, X0) and (w == 1).all()
    assert tracked.grad is None and not path.at(0.1).coef.requires_grad


@pytest.mark.parametrize("name", TRACKERS)
def test_free_and_excluded_columns(name):
    case, penalty = make_case(name, np.c_[X0, X0[:, 0]]), tp.Lasso([0, 1, 1, np.inf, 1, 2, 0])
    path = tp.trace(case.loss(), penalty)
    assert path.at(1e9).active == [0] and {e.index for e in path.events} == {1, 2, 4, 5}
    assert_exact(case, path, penalty)
    free = tp.trace(make_case(name).loss(), tp.Lasso(np.zeros(6)))
    assert free.lambdas.tolist() == [0]
    assert_close(free.at(0).coef, tp.trace(make_case(name).loss()).at(0).coef)
    assert not tp.trace(case.loss(), tp.Lasso(np.full(7, np.inf))).events


@pytest.mark.parametrize(
    "name", [*TRACKERS, "Poisson", "Multinomial", "KernelLogistic", "GaussianGraphical"]
)
def test_sample_weights_repeat_rows(name):
    case = make_case(name, X0, standardize=True)
    w = RNG(0).integers(0, 4, 60)
    y = None if case.y is None else np.where(w == 0, 1e6, case.y)
    repeated = Case(name, X0.repeat(w, 0), None if y is None else y.repeat(w), case.options)
    weighted = Case(name, X0, y, case.options | {"weights": w})
    a, b = (tp.trace(c.loss(), lambda_min_ratio=0.1) for c in (repeated, weighted))
    assert_close(a.lambdas, b.lambdas, rtol=1e-7, atol=0)
    assert_close(a.criterion("bic"), b.criterion("bic"), rtol=1e-7, atol=0)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("name", TRACKERS)
def test_constant_columns(name, form):
    w, case = np.arange(60) % 5, make_case(name)
    X = np.c_[1e-12 * X0[:, 0], np.zeros(60), np.full(60, 0.1), 1.0 + (w == 0)]
    path = tp.trace(Case(name, form(X), case.y, {"weights": w, "standardize": True}).loss())
    assert order(path) == [("enter", 0)] and abs(path.at(0).coef[0]) > 1e10


def test_nothing_to_explain():
    for loss in (
        losses.LeastSquares(X0, np.full(60, 0.1)),
        losses.LeastSquares(X0[:1], [3.0]),
        losses.Poisson(X0, np.full(60, 7)),
        losses.Huber(X0, np.full(60, 0.1)),
        losses.Quantile(X0, np.full(60, 0.1)),
        losses.GaussianGraphical.from_covariance(np.eye(3), 10),
    ):
        path = tp.trace(loss)
        assert path.lambdas.tolist() == [0] and not path.events and path.select().active == []
        assert not tp.trace(loss, lambdas=5).events


def test_labels():
    expected = tp.trace(losses.Logistic(X0, Y0))
    guess = expected.at(0.02).predict(X0).numpy()
    for table in ([-1, 1], [False, True], ["no", "yes"], [2.5, 7.0]):
        for y in (
            np.array(table)[Y0],
            np.array(table)[Y0, None],
            pd.Series(np.array(table)[Y0], dtype="category"),
        ):
            path = tp.trace(losses.Logistic(X0, y))
            assert torch.equal(path.lambdas, expected.lambdas)
            assert path.at(0.02).predict(X0).tolist() == np.array(table)[guess].tolist()


@pytest.mark.parametrize("name", ["Logistic", "Exponential", "Probit", "Multinomial"])
def test_separation(name):
    loss = Case(name, X0, X0[:, 0] > 0).loss()
    assert tp.trace(loss).stop is tp.Stop.SEPARATED
    path = tp.trace(loss, lambda_min_ratio=1e-10)
    assert path.stop in (tp.Stop.LAMBDA_MIN, tp.Stop.PRECISION) and path.lambdas[-1] < 1e-6
    assert path.at(path.lambdas[-1]).coef.isfinite().all()
    assert tp.trace(loss, lambdas=[0.1, 0.0]).stop is tp.Stop.SEPARATED
    with pytest.raises(tp.InputError, match="unpenalised"):
        tp.trace(loss, tp.Lasso([0, 1, 1, 1, 1, 1]))


def test_a_free_column_that_separates_only_some_rows():
    X = np.c_[(Y0 == 1) & (np.arange(60) < 10), X0]
    with pytest.raises(tp.InputError, match="no finite fit"):
        tp.trace(losses.Logistic(X, Y0), tp.Lasso([0, 1, 1, 1, 1, 1, 1]))
    assert tp.trace(losses.Logistic(X, Y0)).stop is not tp.Stop.COMPLETE


@pytest.mark.parametrize("penalty", [tp.Lasso(), tp.GroupLasso()])
def test_one_class_of_three_separates(penalty):
    case = Case("Multinomial", *load_iris(return_X_y=True))
    path = tp.trace(case.loss(), penalty)
    assert path.stop is tp.Stop.SEPARATED and len(path._nodes) < 200
    assert_exact(case, path, penalty)


def test_huge_counts():
    case = Case("Poisson", X0, np.round(np.exp(5 * X0[:, 0] + X0[:, 1] + 6)).clip(0, 1e8))
    path = tp.trace(case.loss())
    assert path.stop is tp.Stop.COMPLETE
    assert_exact(case, path)


def test_positivity_ends_at_non_negative_least_squares():
    for seed in range(40):
        X, y = RNG(seed).standard_normal((12, 6)), RNG(seed + 99).standard_normal(12)
        penalty = tp.Lasso([seed % 2, 1, 1, 1, 1, 1], positive=True)
        path = tp.trace(losses.LeastSquares(X, y, intercept=False), penalty)
        assert all((path.at(lam).coef >= 0).all() for lam in oracle.probes(path))
        assert_allclose(path.at(0).coef, scipy.optimize.nnls(X, y)[0], atol=1e-10)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_tied_survival_times_in_any_order(ties):
    case, rows = make_case("Cox", integer=True, ties=ties), RNG(0).permutation(60)
    shuffled = losses.Cox(X0[rows], case.options["time"][rows], case.y[rows], ties=ties)
    assert_close(tp.trace(shuffled).lambdas, tp.trace(case.loss()).lambdas)


@pytest.mark.parametrize("name", ["Quantile", "Hinge", "Huber", "SquaredHinge"])
@pytest.mark.parametrize("zeros", [0.33, 0.8])
def test_degenerate_vertices(name, zeros):
    rng = RNG(0)
    X = rng.integers(0, 2, (40, 8))[rng.integers(0, 40, 200)].astype(float)
    y = rng.choice(3, 200, p=[zeros, (1 - zeros) / 2, (1 - zeros) / 2]).astype(float)
    options = {"Quantile": {"quantile": 0.7}, "Huber": {"delta": 1e-3}}.get(name, {})
    case = Case(name, X, 1.0 * (y > 0) if "Hinge" in name else y, options)
    path = tp.trace(case.loss())
    assert path.stop is tp.Stop.COMPLETE
    assert_exact(case, path)


def test_groups():
    X = np.c_[X0, np.eye(3)[np.arange(60) % 3], np.zeros((60, 2))]
    case, penalty = make_case("Logistic", X), tp.GroupLasso([*"abcabc", *"hhh", *"zz"])
    path = tp.trace(case.loss(), penalty)
    assert {event.index for event in path.events} == set("abch")
    assert_exact(case, path, penalty)
    loss = make_case("Logistic").loss()
    assert_close(tp.trace(loss, tp.GroupLasso(range(6))).lambdas, tp.trace(loss).lambdas)


def test_a_singular_covariance_stays_positive_definite():
    case = Case("GaussianGraphical", RNG(0).standard_normal((15, 30)))
    assert oracle.worst_kkt(case, tp.trace(case.loss(), lambda_min_ratio=0.15), most=10) <= 1e-8
    small = tp.trace(losses.GaussianGraphical(case.X[:4, :6]))
    assert (
        small.stop is tp.Stop.PRECISION
        and torch.linalg.eigvalsh(small.at(small.lambdas[-1]).coef)[0] > 0
    )


def test_losses_that_are_not_convex_or_not_finite():
    class Wavy(tp.Loss):
        def forward(self, b):
            return -b[0].sin() - 0.1 * b[0] + (b[1] - 0.7) ** 2

    class Holed(tp.Loss):
        def forward(self, b):
            return ((b - 1) ** 2).sum() + 1e-30 * (0.5 - b[0]).sqrt()

    class Bent(tp.Loss):
        def forward(self, b):
            return -2 * b[0] + b[0] ** 2 / 2 - b[0] ** 3 / 3 + (b[1] - 0.9) ** 2

    assert tp.trace(Wavy(2)).at(0.2).kkt <= 1e-8
    path = tp.trace(Bent(2))
    assert path.stop in (tp.Stop.NOT_CONVEX, tp.Stop.SINGULAR)
    assert float(path.lambdas[-1]) == pytest.approx(1.75, rel=1e-4)
    with pytest.raises(tp.PathError, match="not finite") as caught:
        tp.trace(Holed(2))
    assert caught.value.path.at(1.5).coef.tolist() == pytest.approx([0.25, 0.25])


def holed(value, row=3, column=2):
    X = X0.copy()
    X[row, column] = value
    return X


LOSS = losses.Logistic(X0, Y0)
BAD = {
    r"X is nan at row 3, column 2": lambda: losses.Logistic(holed(np.nan), Y0),
    r"X is inf at row 3, column 2 \('c'\)": lambda: losses.Logistic(
        pd.DataFrame(holed(np.inf), columns=[*"abcdef"]), Y0
    ),
    r"X is not finite at row 3, column 2": lambda: losses.Logistic(
        scipy.sparse.csr_array(holed(np.nan)), Y0
    ),
    r"'red' at row 0, column 1 \('colour'\)": lambda: losses.Logistic(
        pd.DataFrame({"a": X0[:, 0], "colour": "red"}), Y0
    ),
    r"X has shape \(60,\)": lambda: losses.Logistic(X0[:, 0], Y0),
    r"X has no rows": lambda: losses.LeastSquares(X0[:0], Y0[:0]),
    r"y has 59 rows, but X has 60": lambda: losses.Logistic(X0, Y0[1:]),
    r"y is nan at row 3": lambda: losses.Logistic(X0, np.where(np.arange(60) == 3, np.nan, Y0)),
    r"single class 1": lambda: losses.Logistic(X0, np.ones(60, int)),
    r"3 classes.*Multinomial": lambda: losses.Logistic(X0, np.arange(60) % 3),
    r"weights is -1 at row 0": lambda: losses.Logistic(X0, Y0, weights=np.arange(60) - 1),
    r"X is on cpu, y is on meta": lambda: losses.Poisson(
        torch.tensor(X0), torch.ones(60, device="meta")
    ),
    r"y is -1 at row 0: counts": lambda: losses.Poisson(X0, np.arange(60) - 1),
    r"zero in every row": lambda: losses.Poisson(X0, np.zeros(60)),
    r"y is 0 at row 0.*positive": lambda: losses.Gamma(X0, np.arange(60)),
    r"no events": lambda: losses.Cox(X0, np.ones(60), np.zeros(60)),
    r"time is 1 at row 1.*after its start": lambda: losses.Cox(
        X0, np.ones(60), Y0, start=np.arange(60)
    ),
    r"ridge has a negative eigenvalue": lambda: losses.Logistic(X0, Y0, ridge=-np.eye(6)),
    r"quantile must be a number in \(0, 1\)": lambda: losses.Quantile(X0, Y0, quantile=1),
    r"ridge must be 0": lambda: losses.Hinge(X0, Y0, ridge=1),
    r"not convex": lambda: losses.Spline(losses.Criterion(X0, Y0, lambda eta, y: (eta - y).cos())),
    r"column 1 of X is constant": lambda: losses.GaussianGraphical(
        np.c_[X0[:, 0], np.full(60, 0.1)]
    ),
    r"S is 0.5 at row 0, column 1.*symmetric": lambda: losses.GaussianGraphical.from_covariance(
        [[1, 0.5], [0, 1]], 9
    ),
    r"Sobolev kernel needs": lambda: tp.trace(
        losses.KernelLogistic(X0, Y0, kernel=tp.kernels.Sobolev())
    ),
    r"groups has 2 labels, but the loss has 6": lambda: tp.trace(LOSS, tp.GroupLasso([0, 1])),
    r"weights has shape \(2,\)": lambda: tp.trace(LOSS, tp.Lasso([1, 1])),
    r"penalty must be an instance": lambda: tp.trace(LOSS, tp.Lasso),
    r"lambdas is -1": lambda: tp.trace(LOSS, lambdas=[1, -1]),
    r"not both": lambda: tp.trace(LOSS, lambda_min=1, lambda_min_ratio=0.1),
    r"integrator must be one of": lambda: tp.trace(LOSS, integrator="rk4"),
    r"lam must be a number": lambda: tp.solve(LOSS, tp.Lasso()),
    r"X has 2 columns": lambda: tp.solve(LOSS, lam=0.1).predict(X0[:, :2]),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    with pytest.raises(tp.InputError, match=message):
        BAD[message]()


def test_a_column_that_varies_in_its_last_row_alone_is_kept():
    X = np.c_[np.arange(100.0) % 7, np.eye(100)[-1]]
    coef = tp.trace(losses.LeastSquares(X, X @ [1.0, 5.0])).at(0).coef
    np.testing.assert_allclose(coef, [1, 5])


@pytest.mark.parametrize("name", [*TRACKERS, "Hinge", "Poisson"])
def test_features_of_low_rank_but_for_float32_rounding(name):
    """As a wide linear layer gives them. The rounding enters the path near λ = 1e-9."""
    rng = RNG(0)
    X = (rng.standard_normal((300, 8)) @ rng.standard_normal((8, 40))).astype(np.float32)
    case = make_case(name, X.astype(float))
    path = tp.trace(case.loss(), max_knots=5000)
    assert path.stop != tp.Stop.MAX_KNOTS and path.lambdas[-1] < 1e-7 * path.lambdas[0]
    assert_exact(case, path)
    if name in ("Quantile", "Hinge"):
        # A vertex gives its residual over the λ of the next knot.
        residuals = (path.at(a).kkt * b for a, b in pairwise(path.lambdas.tolist()))
        assert max(residuals) <= 1e-11 * X.std(0).max()


def test_groups_of_low_rank_end_where_rounding_takes_over():
    rng = RNG(13)
    X = (rng.standard_normal((30, 3)) @ rng.standard_normal((3, 12))).astype(np.float32)
    case, penalty = make_case("Poisson", X.astype(float)), tp.GroupLasso(np.arange(12) // 3)
    path = tp.trace(case.loss(), penalty)
    assert path.stop == tp.Stop.PRECISION and path.lambdas[-1] < 1e-6 * path.lambdas[0]
    assert_exact(case, path, penalty)


def test_a_hinge_path_goes_on_through_nearly_singular_bases():
    X, y = load_breast_cancer(return_X_y=True)
    X = (X - X.mean(0)) / X.std(0)
    case = Case("Hinge", X @ RNG(13).standard_normal((30, 10)), y)
    path = tp.trace(case.loss(), lambda_min_ratio=0.01)
    assert path.stop == tp.Stop.LAMBDA_MIN
    assert_exact(case, path)
