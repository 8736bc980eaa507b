"""A penalty that is written outside the package."""

import pickle

import cvxpy
import numpy as np
import oracle
import pytest
import routes
import torch
from fresh_install import ROOT, code
from problems import correlated, make_case
from torch.nn.functional import softshrink
from torch.testing import assert_close

import torchpath as tp
from torchpath.solvers.methods.proximal import ProximalNewton


class Absolute(tp.Penalty):
    def value(self, coef):
        return coef.abs().sum()

    def prox(self, coef, step):
        return softshrink(coef, step)


class Ridge(tp.Penalty):
    def value(self, coef):
        return coef.square().sum() / 2

    def prox(self, coef, step):
        return coef / (1 + step)


def test_the_manuals_penalty_against_a_conic_solver(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code(ROOT / "docs/own-penalty.md"), page := {})
    case, pairs = make_case("Logistic"), page["GroupElasticNet"](2)
    path = tp.trace(case.loss(), pairs, lambdas=6, lambda_min_ratio=0.02)
    assert path.sizes[0] == 0 < len(path.at(0.999 * path.lambdas[0]).active)
    b, b0 = cvxpy.Variable(6), cvxpy.Variable()
    fit = cvxpy.sum(cvxpy.logistic(cvxpy.multiply(1 - 2 * case.y, case.X @ b + b0))) / len(case.y)
    penalty = sum(cvxpy.norm(b[j : j + 2]) for j in (0, 2, 4)) + cvxpy.sum_squares(b) / 4
    for lam in path.lambdas.tolist()[1:]:
        problem = cvxpy.Problem(cvxpy.Minimize(fit + lam * penalty))
        problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
        for solution in (path.at(lam), tp.solve(case.loss(), pairs, lam)):
            np.testing.assert_allclose(solution.coef, b.value, atol=1e-5)
            assert solution.kkt <= 1e-6


@pytest.mark.parametrize(
    "name", ["LeastSquares", "Multinomial", "Cox", "Huber", "GaussianGraphical"]
)
def test_it_equals_the_built_in_lasso(name):
    loss = make_case(name, standardize=True).loss()
    own, built_in = (
        tp.trace(loss, p, lambdas=5, lambda_min_ratio=0.05) for p in (Absolute(), None)
    )
    assert_close(own.lambdas, built_in.lambdas)
    for lam in built_in.lambdas[1:]:
        assert_close(own.at(lam).coef, built_in.at(lam).coef, rtol=0, atol=1e-6)


def test_folds_files_and_pickles(tmp_path):
    loss, file = make_case("Logistic").loss(), tmp_path / "path"
    own, built_in = (tp.cross_validate(loss, p, 3, lambdas=5) for p in (Absolute(), None))
    assert_close(own.scores, built_in.scores, rtol=1e-5, atol=0)
    own.path.save(file)
    between = own.lambdas[1:3].mean()
    assert torch.equal(tp.load(file).at(own.lambdas[2]).coef, own.path.at(own.lambdas[2]).coef)
    for twin in (tp.load(file, loss, penalty=Absolute()), pickle.loads(pickle.dumps(own.path))):
        assert_close(twin.at(between).coef, built_in.path.at(between).coef)
    with pytest.raises(tp.InputError, match="penalty="):
        tp.load(file, loss)


def test_a_penalty_with_no_first_knot():
    case = make_case("LeastSquares")
    with pytest.raises(tp.InputError, match="lambdas="):
        tp.trace(case.loss(), Ridge())
    path, Z = tp.trace(case.loss(), Ridge(), lambdas=[1.0, 0.1]), case.X - case.X.mean(0)
    for lam in (5.0, 1.0, 0.3):
        expected = np.linalg.solve(Z.T @ Z / 60 + lam * np.eye(6), Z.T @ case.y / 60)
        np.testing.assert_allclose(path.at(lam).coef, expected, atol=1e-6)


def test_a_prox_that_does_not_match_its_value_is_refused():
    class Careless(Absolute):
        def prox(self, coef, step):
            return softshrink(coef, 2 * step)

    with pytest.raises(tp.InputError, match="check prox against value"):
        tp.trace(make_case("Logistic").loss(), Careless())


class Triples(tp.Penalty):
    """The group lasso on consecutive triples."""

    def value(self, coef):
        return 3**0.5 * coef.view(-1, 3).norm(dim=1).sum()

    def prox(self, coef, step):
        lengths = coef.view(-1, 3).norm(dim=1).repeat_interleave(3)
        return coef * (1 - 3**0.5 * step / lengths.clamp_min(1e-300)).clamp_min(0)

    def group_labels(self, coef):
        return torch.arange(len(coef)) // 3


def test_declared_groups_are_screened(monkeypatch):
    def watched(self, index, *arguments, minimise=ProximalNewton.minimise):
        sizes.append(len(index))
        return minimise(self, index, *arguments)

    sizes = []
    monkeypatch.setattr(ProximalNewton, "minimise", watched)
    case = make_case("Logistic", correlated(np.random.default_rng(0), 60, 450))
    path = tp.trace(case.loss(), Triples(), lambdas=5, lambda_min_ratio=0.3)
    built_in = tp.GroupLasso(np.arange(450) // 3)
    assert path.sizes[-1] > 20 and max(sizes) < 200
    assert max(oracle.kkt(case, path.at(lam), built_in) for lam in path.lambdas) <= 2e-6


@pytest.mark.parametrize(
    ("labels", "message"),
    [(torch.arange(6) // 2, "depends on another"), (torch.arange(5), "broadcast")],
)
def test_wrong_groups_are_refused(labels, message):
    class Wrong(Triples):
        def group_labels(self, coef):
            return labels

    with pytest.raises(tp.InputError, match=message):
        tp.solve(make_case("Logistic").loss(), Wrong(), 0.1)


@pytest.mark.parametrize("dense", [0, 2000])
def test_an_ill_conditioned_problem_takes_few_calls_of_prox(dense):
    class Counted(Absolute):
        def prox(self, coef, step):
            calls.append(step)
            return super().prox(coef, step)

    calls = []
    case = make_case("Logistic", correlated(np.random.default_rng(0), 80, 8) * 4.0 ** np.arange(8))
    with routes.lowered({"solvers.methods.proximal_model:PROXIMAL.dense": dense}):
        solution = tp.solve(case.loss(), Counted(), 0.1)
    assert len(calls) < 3000
    assert oracle.kkt(case, solution) <= 1e-6


def test_a_prox_without_a_derivative():
    class ByNumpy(Absolute):
        def prox(self, coef, step):
            values = coef.detach().cpu().numpy()
            return coef.new_tensor(np.sign(values) * np.maximum(abs(values) - step, 0))

    case = make_case("Logistic")
    assert oracle.kkt(case, tp.solve(case.loss(), ByNumpy(), 0.01)) <= 1e-6


def test_wrong_groups_are_refused_however_strong_the_penalty():
    class Strong(Triples):
        def value(self, coef):
            return 1e4 * super().value(coef)

        def prox(self, coef, step):
            return super().prox(coef, 1e4 * step)

        @staticmethod
        def group_labels(coef):
            return torch.arange(6)

    with pytest.raises(tp.InputError, match="depends on another"):
        tp.trace(make_case("Logistic").loss(), Strong(), lambdas=3)


def test_the_coefficients_of_several_classes_can_be_viewed_in_any_shape():
    class Flat(Absolute):
        def prox(self, coef, step):
            return softshrink(coef.view(-1), step).view(coef.shape)

    case = make_case("Multinomial")
    assert oracle.kkt(case, tp.solve(case.loss(), Flat(), 0.05), tp.Lasso()) <= 2e-6
