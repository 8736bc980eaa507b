"""One contract for every loss, and what is particular to some."""

import numpy as np
import oracle
import pytest
import torch
from problems import SMOOTH, SPLINES, make_case
from torch import nn
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses


def built(name):
    if name == "Spline":
        return losses.Spline(built("Logistic"), 3)
    if name.startswith("Quasi"):
        link, variance = {
            "Quasi-cloglog": ("cloglog", "mu(1-mu)"),
            "Quasi-own": ((torch.log, torch.exp), lambda mu: mu**1.3 + mu**2),
            "Quasi-cubic": ("log", "mu^3"),
        }[name]
        case = make_case("Gamma" if "cubic" in name else "Logistic")
        return losses.Quasi(case.X, case.y, link=link, variance=variance)
    options = {"weights": np.arange(40 if "Kernel" in name else 60) % 3, "standardize": True}
    return make_case(name, **options, **({} if "Graph" in name else {"ridge": 0.1})).loss()


EVERY_LOSS = [*SMOOTH, *SPLINES, "Spline", "Quasi-cloglog", "Quasi-own", "Quasi-cubic"]


@pytest.mark.parametrize("name", EVERY_LOSS)
def test_gradient_and_hessian_agree_with_autograd(name, device):
    loss = built(name).to(device)
    objective = loss._objective()
    coef = objective.parametrization.decode(objective.origin())[0]
    coef = coef + 0.01 * torch.randn(coef.shape, generator=torch.Generator().manual_seed(0)).to(
        coef
    )
    close = {"rtol": 1e-9, "atol": 1e-11}
    assert_close(loss.gradient(coef), torch.autograd.functional.jacobian(loss, coef), **close)
    assert_close(loss.hessian(coef), torch.autograd.functional.hessian(loss, coef), **close)


@pytest.mark.parametrize("name", EVERY_LOSS)
def test_closed_forms_agree_with_autograd(name, device):
    loss = built(name).to(device)
    objective = loss._objective()
    rng = torch.Generator().manual_seed(0)
    size, origin = objective.parametrization.size, objective.origin()
    index = ((torch.arange(size, device=device) % 4 != 1) | (origin != 0)) & ~objective.excluded()
    index = index.nonzero()[:, 0]
    x, v = (0.05 * torch.randn(len(index), generator=rng).to(origin) for _ in range(2))
    x = x + origin[index]

    def forward(full):
        coef, intercept = objective.parametrization.decode(full)
        return loss(coef) if name == "GaussianGraphical" else loss(coef, intercept)

    def restricted(x):
        return forward(torch.zeros_like(origin).index_copy(0, index, x))

    restriction = objective.restrict(index)
    expansion, hessian = restriction.at(x), torch.autograd.functional.hessian(restricted, x)
    whole = torch.autograd.functional.jacobian(
        forward, torch.zeros_like(origin).index_copy(0, index, x)
    )
    close, kept = {"rtol": 1e-9, "atol": 1e-11}, ~objective.excluded()
    assert_close(
        expansion.value() - restriction.at(x + v).value(),
        restricted(x) - restricted(x + v),
        **close,
    )
    assert_close(expansion.gradient, whole[index], **close)
    assert_close(restriction.gradients(torch.stack([x + v, x]))[1][kept], whole[kept], **close)
    assert_close(expansion.hessian(), hessian, **close)
    assert_close(expansion.hessian(index.new_tensor([2, 0])), hessian[[2, 0]], **close)
    assert_close(expansion.hvp(v), hessian @ v, **close)
    assert_close(expansion.approximate_hvp(v), hessian @ v, rtol=1e-3, atol=1e-6)
    if name != "Cox":  # Its diagonal is a bound.
        assert_close(expansion.diagonal(), hessian.diagonal(), **close)


class Mine(tp.Loss):
    def __init__(self, X, y):
        super().__init__(size=X.shape[1], n_samples=len(y))
        self.register_buffer("X", torch.tensor(X).float())
        self.register_buffer("y", torch.tensor(y).float())

    def forward(self, coef):
        return nn.functional.binary_cross_entropy_with_logits(self.X @ coef, self.y)


class WithHessian(Mine):
    def hessian(self, coef):
        p = (self.X @ coef).sigmoid()
        return (self.X.T * p * (1 - p)) @ self.X / len(p)


@pytest.mark.parametrize("kind", [Mine, WithHessian])
def test_a_loss_needs_only_forward(kind, device):
    case = make_case("Logistic")
    mine = tp.trace(kind(case.X, case.y).to(device))
    theirs = tp.trace(losses.Logistic(case.X.astype("float32"), case.y, intercept=False).to(device))
    assert_close(mine.lambdas, theirs.lambdas, rtol=1e-7, atol=0)
    assert_close(mine.select().coef, theirs.select().coef)


@pytest.mark.parametrize(
    ("name", "criterion"),
    [
        ("Logistic", nn.BCEWithLogitsLoss()),
        ("Logistic", nn.functional.binary_cross_entropy_with_logits),
        ("Poisson", lambda eta, y: (eta.exp() - y * eta).sum()),
        ("Multinomial", nn.CrossEntropyLoss()),
        ("Responses", nn.MSELoss()),
    ],
)
def test_criterion_equals_the_built_in_loss(name, criterion):
    case = make_case(name)
    path = tp.trace(losses.Criterion(case.X, case.y, criterion), lambda_min_ratio=0.01)
    assert_close(
        path.lambdas, tp.trace(case.loss(), lambda_min_ratio=0.01).lambdas, rtol=1e-7, atol=0
    )


def test_a_mean_that_leaves_its_domain_ends_the_path():
    x = np.linspace(0, 1, 30)[:, None]
    path = tp.trace(losses.Quasi(x, np.round(9 * x[:, 0] ** 4), link="identity", variance="mu"))
    assert path.stop is tp.Stop.DOMAIN
    assert 0 < path.at(path.lambdas[-1]).predict(x).min() < 1e-6


KERNELS = [
    tp.kernels.RBF(),
    tp.kernels.Laplacian(),
    tp.kernels.Polynomial(2),
    tp.kernels.Linear(),
    tp.kernels.Sobolev(),
    lambda a, b: 1 / (1 + torch.cdist(a, b).square()),
]


@pytest.mark.parametrize("kernel", KERNELS)
def test_a_kernel_equals_its_gram_matrix_and_keeps_only_support_vectors(kernel, device):
    X = torch.rand(50, 2, generator=torch.Generator().manual_seed(0)).double().to(device)
    y = X[:, 0] + (7 * X[:, 1]).sin() / 3 > 0.5
    path = tp.trace(losses.KernelLogistic(X, y, kernel=kernel, ridge=1e-3), lambda_min_ratio=0.05)
    solution = path.at(path.lambdas[-1])
    module = solution.module()
    K = module.kernel(X, X)
    given = tp.solve(
        losses.KernelLogistic(K, y, kernel="precomputed", ridge=1e-3), lam=solution.lam
    )
    assert torch.equal(module.support, X[solution.active]) and 0 < len(module.support) < len(X)
    assert all(len(X) not in t.shape for t in module.state_dict().values())
    assert_close(module(X), given.module()(K), rtol=1e-6, atol=1e-7)
    assert_close(module(X), given.decision_function(K), rtol=1e-6, atol=1e-7)


def test_kernels_match_their_definitions():
    from sklearn.metrics import pairwise

    X = torch.rand(8, 3, generator=torch.Generator().manual_seed(0)).double()
    assert_close(tp.kernels.RBF(0.7)(X, X).numpy(), pairwise.rbf_kernel(X, gamma=0.7))
    assert_close(tp.kernels.Laplacian(0.7)(X, X).numpy(), pairwise.laplacian_kernel(X, gamma=0.7))
    assert_close(
        tp.kernels.Polynomial(3, 0.7)(X, X).numpy(), pairwise.polynomial_kernel(X, gamma=0.7)
    )
    # The reproducing property: ‖k(·, a)‖² = k(a, a).
    t = torch.linspace(0, 1, 2001, dtype=torch.float64)[:, None]
    f = tp.kernels.Sobolev()(t, t[[600]])[:, 0]
    norm = (f[-1] - f[0]) ** 2 + (f.diff(n=2) * 2000**2).square().sum() / 2000
    assert float(norm) == pytest.approx(float(f[600]), rel=1e-4)


def test_the_default_bandwidth_follows_the_units():
    case = make_case("KernelLogistic")
    paths = [tp.trace(losses.KernelLogistic(case.X * s, case.y), max_knots=8) for s in (1, 1e4)]
    assert_close(paths[0].lambdas, paths[1].lambdas)


def test_graph_from_a_covariance_and_its_partial_correlations():
    case = make_case("GaussianGraphical")
    S = np.cov(case.X.T, bias=True)
    path = tp.trace(losses.GaussianGraphical.from_covariance(S, 60))
    assert_close(path.criterion("ebic"), tp.trace(case.loss()).criterion("ebic"))
    residuals = [
        case.X[:, j]
        - (Z := np.c_[case.X[:, 2:], np.ones(60)]) @ np.linalg.lstsq(Z, case.X[:, j])[0]
        for j in (0, 1)
    ]
    assert float(path.at(0).partial_correlations[0, 1]) == pytest.approx(
        np.corrcoef(residuals)[0, 1]
    )


def test_the_logistic_spline_is_as_good_as_published_and_converges():
    loss = make_case("Logistic").loss()
    splines = [losses.Spline(loss, knots) for knots in (2, 4, 10)]
    assert splines[0].error <= 0.039 and splines[1].error <= 0.034
    exact, gaps = tp.trace(loss).at(0.01), []
    for spline in splines:
        path = tp.trace(spline)
        assert len(path.events) < 12 < len(path.lambdas)
        gaps.append(float((path.at(0.01).coef - exact.coef).abs().max()))
        assert_close(path.at(0.01).polish().coef, exact.coef)
    assert gaps[0] > gaps[1] > gaps[2] and gaps[2] < 0.01


def test_a_spline_reports_its_true_error(device):
    eta = torch.linspace(-5, 5, 101, dtype=torch.float64, device=device)
    loss = losses.Logistic([[1.0], [-1.0]], [1, 0], intercept=False)
    spline = losses.Spline(loss)
    errors = torch.stack([spline(b[None]) - loss(b[None]) for b in eta])
    assert float(errors.abs().max()) == pytest.approx(spline.error, rel=0.03)


@pytest.mark.parametrize("penalty", [tp.Lasso(), tp.LAR()])
@pytest.mark.parametrize("name", ["Poisson", "Exponential", "Criterion", "KernelLogistic"])
def test_a_spline_path_is_exact_for_the_spline(name, penalty):
    spline = losses.Spline(make_case(name, ridge=0.01).loss(), 3)
    path = tp.trace(spline, penalty, lambda_min_ratio=0.05)
    for lam in oracle.probes(path, 10):
        s = path.at(lam)
        gradient, free = torch.autograd.functional.jacobian(spline, (s.coef, s.intercept))
        assert max(oracle.violation(s.coef, gradient, lam, penalty), abs(free)) <= 1e-8 * lam
