"""The sparse group lasso, against its optimality conditions written out here."""

import pickle

import numpy as np
import pytest
import routes
import torch
from problems import Case, correlated, make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath.solvers import splitting

X = correlated(np.random.default_rng(0), 50, 24)
GROUPS = np.random.default_rng(1).integers(8, size=24)
GRID = {"lambdas": 5, "lambda_min_ratio": 0.05}


def error(case, solution, penalty):
    """The distance of the gradient from the subdifferential, over λ."""
    with torch.enable_grad():
        beta, gradient, free = (v.numpy() for v in case.gradients(solution))
    groups = np.arange(beta.shape[-1]) if penalty.groups is None else np.array(penalty.groups)
    l1 = solution.lam * penalty.l1_ratio
    worst = abs(free).max()
    assert not (penalty.positive and (beta < 0).any())
    for label in np.unique(groups):
        b, g = (v[..., groups == label].ravel() for v in (beta, gradient))
        l2 = (solution.lam - l1) * np.sqrt(len(b))
        excess = np.maximum((-g if penalty.positive else abs(g)) - l1, 0)
        if b.any():
            stationary = g + l1 * np.sign(b) + l2 * b / np.linalg.norm(b)
            worst = max(worst, np.where(b != 0, abs(stationary), excess).max())
        else:
            worst = max(worst, np.linalg.norm(excess) - l2)
    return worst / solution.lam


@pytest.mark.parametrize(
    ("name", "penalty"),
    [
        ("LeastSquares", tp.SparseGroupLasso(GROUPS)),
        ("Logistic", tp.SparseGroupLasso(GROUPS, 0.8, positive=True)),
        ("Cox", tp.SparseGroupLasso(GROUPS, 0.0, positive=True)),
        ("Huber", tp.SparseGroupLasso(GROUPS, 0.3)),
        ("Multinomial", tp.SparseGroupLasso()),
        ("Responses", tp.SparseGroupLasso(l1_ratio=0.7, positive=True)),
    ],
)
def test_a_screened_path_is_optimal_and_starts_at_its_first_knot(name, penalty):
    case = make_case(name, X, standardize=True)
    with routes.lowered({"solvers.screening:SCREENING.small": 1}):
        path = tp.trace(case.loss(), penalty, **GRID)
    assert path.sizes[0] == 0 < len(path.at(0.999 * path.lambdas[0]).active)
    assert max(error(case, path.at(lam), penalty) for lam in path.lambdas) <= 1e-6


@pytest.mark.parametrize(
    "penalty",
    [
        tp.SparseGroupLasso(),
        tp.SparseGroupLasso(GROUPS, 0.8),
        tp.SparseGroupLasso(GROUPS, 0.3, positive=True),
        tp.SparseGroupLasso(l1_ratio=0),
    ],
)
def test_admm_alone_solves_least_squares_with_several_outputs(monkeypatch, penalty):
    """Newton's method would mend a wrong answer, so ADMM's own is checked."""
    errors = []
    minimum = splitting.minimum

    def checked(work, x, lam, accuracy):
        x = minimum(work, x, lam, accuracy)
        violation = work.penalty.violation(x, work.loss.at(x).gradient, lam)
        errors.append(float(violation.max()) / lam / accuracy)
        return x

    monkeypatch.setattr(splitting, "minimum", checked)
    case = make_case("Responses", X * np.geomspace(0.3, 3, 24))
    with routes.lowered({"objectives.plan:FACTOR_SIZE": 3}):
        path = tp.trace(case.loss(), penalty, **GRID)
    assert errors and max(errors) <= 1
    assert max(error(case, path.at(lam), penalty) for lam in path.lambdas) <= 1e-6


def test_admm_is_given_up_on_a_few_nearly_equal_columns(monkeypatch):
    calls = []
    minimum = splitting.minimum
    monkeypatch.setattr(splitting, "minimum", lambda *args: calls.append(1) or minimum(*args))
    case, penalty = make_case("Responses", X[:, :1] + X / 30), tp.SparseGroupLasso()
    path = tp.trace(case.loss(), penalty, lambdas=12, lambda_min_ratio=1e-3)
    assert 0 < len(calls) < 8
    assert max(error(case, path.at(lam), penalty) for lam in path.lambdas) <= 1e-6


def nearly_dependent(rng, kind, n, p):
    """Smooth spectra, a random walk, near copies of a few columns, or a matrix of rank 3."""
    if kind == 0:
        angles = np.pi * np.arange(12)[:, None] * np.linspace(0, 1, p) + rng.uniform(0, 3, (12, 1))
        amounts = rng.standard_normal((n, 12)) * 0.6 ** np.arange(12)
        return amounts @ np.cos(angles) + 1e-3 * rng.standard_normal((n, p))
    if kind == 1:
        return rng.standard_normal((n, p)).cumsum(1) / 3 + rng.standard_normal((n, 1)) * 3
    if kind == 2:
        copies = rng.standard_normal((n, p // 4)).repeat(4, 1)
        return copies + 10.0 ** rng.integers(-6, -1) * rng.standard_normal((n, p))
    return rng.standard_normal((n, 3)) @ rng.standard_normal((3, p))


@pytest.mark.parametrize(
    ("seed", "name"),
    [(290, "LeastSquares"), (648, "Multinomial"), (1, "LeastSquares"), (11, "Multinomial")],
)
def test_a_path_on_nearly_dependent_columns_reaches_its_end(seed, name):
    """On such data, groups shrink almost to zero, or enter in the place of a copy."""
    rng = np.random.default_rng(seed)
    n, p, outputs = rng.choice([40, 300]), rng.choice([12, 40, 80]), rng.choice([3, 5, 12])
    columns = nearly_dependent(rng, seed % 4, n, p)
    scores = columns @ (rng.standard_normal((p, outputs)) * (rng.random((p, outputs)) < 0.3))
    scores /= scores.std() / 2
    groups = np.arange(p) // 4 if rng.random() < 0.3 else None
    if name == "Multinomial":
        labels = (scores + rng.gumbel(size=scores.shape)).argmax(1)
        y = np.unique(labels, return_inverse=True)[1]
    else:
        y = scores + 0.3 * rng.standard_normal(scores.shape)
    penalty = tp.SparseGroupLasso(groups, float(rng.choice([0.1, 0.5, 0.9])), rng.random() < 0.2)

    case = Case(name, columns, y, {})
    path = tp.trace(case.loss(), penalty, lambdas=20, lambda_min_ratio=1e-3)
    assert len(path.lambdas) == 20
    assert max(error(case, path.at(lam), penalty) for lam in path.lambdas) <= 1e-6


@pytest.mark.parametrize(("ratio", "twin"), [(0, tp.GroupLasso(GROUPS)), (1, tp.Lasso())])
@pytest.mark.parametrize("name", ["Logistic", "Responses"])
def test_its_ends_are_the_group_lasso_and_the_lasso(name, ratio, twin):
    loss = make_case(name, X).loss()
    found = tp.solve(loss, tp.SparseGroupLasso(GROUPS, ratio), 0.03)
    assert_close(found.coef, tp.solve(loss, twin, 0.03).coef)


def test_equal_columns_in_one_group_with_no_group_norm():
    case, penalty = make_case("LeastSquares", X[:, [0, 0, 1, 2]]), tp.SparseGroupLasso([0] * 4, 1)
    assert error(case, tp.solve(case.loss(), penalty, 0.05), penalty) <= 1e-6


def test_classes_share_features_and_each_uses_only_some():
    solution = tp.solve(make_case("Multinomial", X).loss(), tp.SparseGroupLasso(), size=6)
    used = solution.coef != 0
    assert len(solution.active) == int(used.any(0).sum()) == 6
    assert int(used.sum()) < 6 * len(used)


def test_a_refit_stays_positive():
    loss = make_case("LeastSquares", X).loss()
    solution = tp.solve(loss, tp.SparseGroupLasso(GROUPS, 0.1, positive=True), 0.01)
    used = (solution.coef > 0).cpu().numpy()
    assert (tp.solve(make_case("LeastSquares", X).loss(), lam=0.01).coef < 0).any()
    refit = solution.refit().coef
    assert (refit >= 0).all() and not refit.cpu().numpy()[~used].any()


def test_gradients_match_finite_differences():
    def total(lam, ratio):
        return tp.solve(loss, tp.SparseGroupLasso(GROUPS, ratio), lam).coef.square().sum()

    loss = make_case("Logistic", X).loss()
    point = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (0.05, 0.5)]
    assert torch.autograd.gradcheck(total, point, atol=1e-4)


def test_the_default_is_a_grid_that_files_and_pickles_keep(tmp_path):
    loss = make_case("LeastSquares").loss()
    path = tp.trace(loss, tp.SparseGroupLasso([0, 0, 1, 1, 2, 2], 0.4, True), max_active=1)
    path.save(tmp_path / "path")
    between = path.lambdas[:2].mean()
    for twin in (tp.load(tmp_path / "path", loss), pickle.loads(pickle.dumps(path))):
        assert_close(twin.at(between).coef, path.at(between).coef)


@pytest.mark.parametrize("bad", [{"l1_ratio": 1.5}, {"positive": [True, False]}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(tp.InputError, match=next(iter(bad))):
        tp.SparseGroupLasso(**bad)
