"""A kernel as the design matrix of any linear model."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from problems import make_case
from sklearn.metrics.pairwise import rbf_kernel
from torch.testing import assert_close

import torchpath as tp
from torchpath.losses import kernel_design

NAMES = [
    "LeastSquares",
    "Quantile",
    "Hinge",
    "Poisson",
    "Cox",
    "Multinomial",
    "Huber",
    "PanelCount",
]


def pair(name, **options):
    """A case with a kernel, and the same case on its Gram matrix."""
    case = make_case(name)
    gram = replace(case, X=rbf_kernel(case.X, gamma=0.2))
    return replace(case, options=case.options | {"kernel": tp.kernels.RBF(0.2), **options}), gram


@pytest.mark.parametrize("name", NAMES)
def test_it_is_the_lasso_on_the_gram_matrix(name, tmp_path):
    case, gram = pair(name)
    path, expected = (tp.trace(c.loss(), lambda_min_ratio=0.2) for c in (case, gram))
    assert_close(path.lambdas, expected.lambdas)
    lam, new = 1.01 * path.lambdas[-1], case.X[:7] + 0.3
    right = expected.at(lam).decision_function(rbf_kernel(new, case.X, gamma=0.2))
    path.save(tmp_path / "path")
    assert_close(path.at(lam).decision_function(new), right)
    assert_close(path.at(lam).module()(torch.tensor(new)), right)
    assert_close(
        tp.load(tmp_path / "path").at(lam).decision_function(new), right, rtol=0, atol=1e-5
    )
    cv = tp.cross_validate(case.loss(), folds=3, lambdas=4, lambda_min_ratio=0.1)
    assert cv.scores.isfinite().all()


@pytest.mark.parametrize("centres", [[3, 8, 21, 40, 55], np.arange(60) % 7 == 0, 9])
@pytest.mark.parametrize("ridge", [0, 0.01])
def test_only_centres_are_support_vectors(centres, ridge):
    case, _ = pair("LeastSquares", centres=centres, ridge=ridge)
    loss = case.loss()
    weights = np.full(60, np.inf)
    weights[loss.centres] = 1
    whole = pair("LeastSquares", ridge=ridge)[0].loss()
    path, expected = tp.trace(loss), tp.trace(whole, tp.Lasso(weights))
    assert len(loss.centres) == (5 if isinstance(centres, list) else 9)
    assert_close(path.lambdas, expected.lambdas)
    assert_close(path.select().predict(case.X), expected.select().predict(case.X))


def test_a_function_of_arrays_is_a_kernel():
    case, _ = pair("LeastSquares")
    loss = tp.losses.LeastSquares(case.X, case.y, kernel=lambda a, b: rbf_kernel(a, b, 0.2))
    ours, expected = (tp.solve(each, lam=0.02) for each in (loss, case.loss()))
    assert_close(ours.predict(case.X + 1), expected.predict(case.X + 1))


def test_what_is_no_kernel_is_refused():
    case = make_case("LeastSquares")
    with pytest.raises(tp.InputError, match="symmetric"):
        tp.trace(tp.losses.LeastSquares(case.X, case.y, kernel=lambda a, b: a @ (b + 1).T))
    with pytest.raises(tp.InputError, match="kernel="):
        tp.losses.LeastSquares(case.X, case.y, centres=5)


def projected(rows, directions):
    rng = np.random.default_rng(3)
    points = 1e3 + rng.standard_normal((rows, 5))
    return points, np.sin(points[:, 0] - points[:, 1]), 0.4 * rng.standard_normal((5, directions))


@pytest.mark.parametrize("gamma", [None, 0.5, [0.5, 1.0, 2.0, 0.0, 1.0]])
def test_a_projection_acts_on_the_differences(gamma):
    points, _, A = projected(200, 2)
    mapped = (points - 1e3) * np.sqrt(1.0 if gamma is None else gamma) @ A
    kernel = tp.kernels.RBF(gamma, projection=A).cpu()
    both = torch.tensor(points, device="cpu")
    assert_close(kernel(both, both).numpy(), rbf_kernel(mapped, gamma=1.0))


@pytest.mark.parametrize("directions", [1, 3])
def test_a_model_with_a_projection_saves_loads_and_exports(directions, tmp_path):
    points, y, A = projected(900, directions)
    kernel = tp.kernels.RBF(projection=A)
    solution = tp.solve(tp.losses.LeastSquares(points, y, kernel=kernel), lam=0.01)
    plain = tp.losses.LeastSquares((points - 1e3) @ A, y, kernel=tp.kernels.RBF(1.0))
    plain = tp.solve(plain, lam=0.01)
    wanted = plain.decision_function((points - 1e3) @ A)
    solution.save(tmp_path / "model")
    for twin in (solution, tp.load(tmp_path / "model"), pickle.loads(pickle.dumps(solution))):
        assert_close(twin.decision_function(points).cpu(), wanted.cpu(), atol=1e-5, rtol=0)

    state = solution.module().state_dict()
    for module in (tp.modules.from_state_dict(state), torch.jit.script(solution.module())):
        assert_close(module(wanted.new_tensor(points)), wanted, atol=1e-5, rtol=0)


def test_a_state_dict_brings_or_removes_a_projection():
    *_, A = projected(1, 2)
    kernel = tp.kernels.RBF([1.0] * 5)
    kernel.load_state_dict(tp.kernels.RBF(projection=A).state_dict())
    assert_close(kernel.projection.cpu().numpy(), A)
    kernel.load_state_dict({"gamma": torch.tensor(2.0)})
    assert kernel.projection is None and kernel.gamma == 2


def test_a_pickle_from_before_projections_has_none():
    old = tp.kernels.RBF(2.0)
    del old.projection
    kernel = pickle.loads(pickle.dumps(old))
    assert kernel.projection is None
    assert kernel(torch.zeros(1, 1), torch.ones(1, 1)).item() == pytest.approx(np.exp(-2))


def test_a_wrong_projection_is_refused():
    points, y, A = projected(20, 2)
    with pytest.raises(tp.InputError, match=r"must be \(columns, directions\)"):
        tp.kernels.RBF(projection=A[0])
    with pytest.raises(tp.InputError, match="finite"):
        tp.kernels.RBF(projection=torch.full((2, 2), torch.nan))
    with pytest.raises(tp.InputError, match="projection has 4 rows, but X has 5 columns"):
        tp.solve(tp.losses.LeastSquares(points, y, kernel=tp.kernels.RBF(projection=A[:4])), lam=1)


def test_points_that_are_too_many_to_copy_give_the_same_model(monkeypatch):
    points, y, _ = projected(300, 1)
    loss = tp.losses.LeastSquares(points, y, kernel=tp.kernels.RBF(0.2), centres=points[:30] + 0.1)
    wanted = tp.solve(loss, lam=1e-3).coef
    monkeypatch.setattr(kernel_design, "_MAX_CACHED_ENTRIES", 0)
    monkeypatch.setattr("torchpath.linalg.designs.CHUNK", 400)
    monkeypatch.delattr(kernel_design.Gram, "_points")
    assert_close(tp.solve(loss, lam=1e-3).coef, wanted, atol=1e-6, rtol=0)
