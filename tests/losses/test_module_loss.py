"""`ModuleLoss`, checked against the built-in losses on the design matrix that a module implies."""

import copy
import pickle

import numpy as np
import pytest
import routes
import torch
from torch import nn
from torch.nn import functional
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.losses import ModuleLoss

RNG = np.random.default_rng(0)
X = torch.tensor(RNG.standard_normal((90, 4)), dtype=torch.float32)
ETA = 1.5 * X[:, 0] - X[:, 2] + torch.tensor(RNG.standard_normal(90), dtype=torch.float32)
HOST, GUEST = RNG.integers(0, 6, (2, 300))
WINS = RNG.random(300) < 1 / (1 + np.exp(2.0 * (GUEST == 3) - 2.0 * (HOST == 3) - 0.3))
NEAR = {"atol": 1e-6, "rtol": 1e-6}


class Ratings(nn.Module):
    def __init__(self):
        super().__init__()
        self.skill = nn.Embedding(6, 1)
        self.home = nn.Parameter(torch.ones(()))

    def forward(self, host, guest):
        return (self.skill(host) - self.skill(guest))[:, 0] + self.home


def ratings(**options):
    """Bradley–Terry ratings as a module, and as a logistic regression."""
    inputs = {"guest": GUEST, "host": HOST}
    own = ModuleLoss(Ratings(), nn.BCEWithLogitsLoss(), inputs, WINS, "skill", **options)
    return own, losses.Logistic(np.eye(6)[HOST] - np.eye(6)[GUEST], WINS, **options)


@pytest.mark.parametrize(
    ("kind", "criterion", "y", "outputs", "factor"),
    [
        (losses.LeastSquares, nn.MSELoss(), ETA, 1, 2),
        (losses.Poisson, functional.poisson_nll_loss, ETA.abs().long(), 1, 1),
        (losses.Multinomial, nn.CrossEntropyLoss(), (ETA > 0).long() + (X[:, 1] > 0), 3, 1),
    ],
)
def test_a_linear_layer_has_the_knots_of_the_built_in_loss(kind, criterion, y, outputs, factor):
    wanted = tp.trace(kind(X, y), max_knots=4)
    found = tp.trace(ModuleLoss(nn.Linear(4, outputs), criterion, X, y), max_knots=4)
    assert_close(found.lambdas, factor * wanted.lambdas, **NEAR)
    assert_close(found.coefs(), wanted.coefs().flatten(1), **NEAR)


def test_terms_have_names_and_the_solution_is_a_copy_of_the_module():
    own, built_in = ratings(weights=np.arange(300) % 3)
    path = tp.trace(own, lambdas=3, lambda_min_ratio=0.1)
    assert {event.index: event.name for event in path.events}[3] == "skill.weight[3, 0]"
    assert path.to_frame().columns[3] == "skill.weight[3, 0]"
    assert any("skill.weight[3, 0]" in text.get_text() for text in path.plot().texts)

    solution = path.at(path.lambdas[-1])
    wanted = tp.solve(built_in, lam=solution.lam)
    module = solution.module()
    assert_close(module.skill.weight[:, 0], wanted.coef.float(), atol=1e-5, rtol=0)
    assert_close(module.home, wanted.intercept.float(), atol=1e-5, rtol=0)
    assert module.home.requires_grad
    eta = wanted.decision_function(np.eye(6)[HOST] - np.eye(6)[GUEST])
    assert_close(solution.predict((HOST, GUEST)), eta, atol=1e-5, rtol=0)


def test_a_frozen_body_runs_in_evaluation_mode_and_the_users_module_is_untouched():
    body = nn.Sequential(nn.Linear(4, 5), nn.BatchNorm1d(5), nn.Tanh(), nn.Dropout())
    network = nn.Sequential(body.requires_grad_(False), nn.Linear(5, 1))
    before = copy.deepcopy(network)
    solution = tp.solve(ModuleLoss(network, nn.MSELoss(), X, ETA), lam=0.1)
    assert network.training and network[1].weight.requires_grad and network[1].weight.grad is None
    assert_close(network.state_dict(), before.state_dict(), atol=0, rtol=0)
    assert_close(solution.module()[0].state_dict(), body.state_dict(), atol=0, rtol=0)

    features = before[0].eval().double()(X.double())
    wanted = tp.solve(losses.LeastSquares(features, ETA), lam=0.05)
    assert_close(solution.coef, wanted.coef.to(solution.coef.device), **NEAR)


def test_a_tied_parameter_is_one_parameter():
    class Twice(nn.Module):
        def __init__(self):
            super().__init__()
            self.left, self.right = nn.Linear(4, 1), nn.Linear(4, 1)
            self.right.weight = self.left.weight

        def forward(self, x):
            return self.left(x) + self.right(x)

    solution = tp.solve(ModuleLoss(Twice(), nn.MSELoss(), X, ETA), lam=0.4)
    wanted = tp.solve(losses.LeastSquares(2 * X, ETA), lam=0.2)
    assert_close(solution.coef, wanted.coef, **NEAR)
    assert_close(solution.intercept.sum(), wanted.intercept, **NEAR)
    module = solution.module()
    assert module.left.weight is module.right.weight


@pytest.mark.parametrize(
    "criterion",
    [
        lambda outputs, y: functional.mse_loss(outputs.squeeze(-1), y),
        lambda outputs, y: (outputs[:, 0] - y).square(),
        lambda outputs, y: (outputs - y).square().mean(),
        lambda outputs, y: (outputs - y).square().mean(1),
    ],
)
def test_one_output_is_never_broadcast_against_the_targets(criterion):
    loss = ModuleLoss(nn.Linear(4, 1), criterion, X, ETA)
    coef = loss.weights.new_ones(4)
    wanted = losses.LeastSquares(X, ETA)
    assert_close(loss(coef), 2 * wanted(coef))
    assert_close(loss.gradient(coef), 2 * wanted.gradient(coef))


def test_penalty_weights_and_bounds_by_name():
    loss = ModuleLoss(nn.Linear(4, 1), nn.MSELoss(), X, ETA + 1, penalize=["weight", "bias"])
    named = tp.Lasso({"bias": 0}, {"weight": True}, upper={"bias": 0.5, "weight": [1, 2, 2, 2]})
    flat = tp.Lasso([1, 1, 1, 1, 0], [1, 1, 1, 1, 0], upper=[1, 2, 2, 2, 0.5])
    design = torch.cat([X, torch.ones_like(X[:, :1])], 1)
    wanted = tp.solve(losses.LeastSquares(design, ETA + 1, intercept=False), flat, lam=0.05)
    assert_close(tp.solve(loss, named, lam=0.1).coef, wanted.coef, **NEAR)
    with pytest.raises(tp.InputError, match="names 'wieght'"):
        tp.solve(loss, tp.Lasso({"wieght": 2}), lam=0.1)


@pytest.mark.parametrize("score", ["deviance", "auc"])
def test_cross_validation_has_the_scores_of_the_built_in_loss(score):
    options = {"folds": 2, "lambdas": [0.03, 0.01], "score": score}
    found, wanted = (tp.cross_validate(loss, **options).scores for loss in ratings())
    assert_close(found, wanted, atol=1e-5, rtol=0)


def test_sparsify_and_stability_find_the_strong_player():
    own, _ = ratings()
    assert tp.sparsify(own, size=1).active_names == ["skill.weight[3, 0]"]
    assert tp.stability(own, size=1, subsamples=2).frequencies == {"skill.weight[3, 0]": 1.0}


def test_a_penalty_of_ones_own_sees_the_penalised_parameters_alone():
    class OwnLasso(tp.Penalty):
        def value(self, coef):
            return coef.abs().sum()

        def prox(self, coef, step):
            assert coef.shape == (6,)
            return functional.softshrink(coef, step)

    own, built_in = ratings()
    assert_close(tp.solve(own, OwnLasso(), 0.02).coef, tp.solve(built_in, lam=0.02).coef, **NEAR)


def test_solve_is_differentiable_in_the_rows():
    def gradients(make, factor):
        given = [t.double().requires_grad_() for t in (X, ETA, 1 + X[:, 3].abs())]
        solution = tp.solve(make(*given), lam=0.1 * factor)
        return torch.autograd.grad(solution.predict(X[:5]).sum(), given)

    found = gradients(lambda X, y, w: ModuleLoss(nn.Linear(4, 1), nn.MSELoss(), X, y, None, w), 2)
    wanted = gradients(lambda X, y, w: losses.LeastSquares(X, y, weights=w), 1)
    assert_close(found, wanted, **NEAR)


def test_the_loss_divides_class_weights_by_the_number_of_rows():
    y = (ETA > 0).long()
    weight = torch.tensor([1.0, 4.0])
    own = ModuleLoss(nn.Linear(4, 2), nn.CrossEntropyLoss(weight), X, y)
    # At zero, each class has a probability of one half.
    assert float(own(torch.zeros(8))) == pytest.approx(np.log(2) * float(weight[y].mean()))


def test_a_budget_for_each_output_is_refused():
    own = ModuleLoss(nn.Linear(4, 2), nn.MSELoss(), X, X[:, :2])
    with pytest.raises(tp.InputError, match="per_output does not apply"):
        tp.sparsify(own, size=1, per_output=True)


def test_files_and_pickles(tmp_path):
    own, _ = ratings()
    path = tp.trace(own, tp.Lasso(upper={"skill.weight": 1.0}), lambdas=[0.02])
    solution = path.at(0.02)
    path.save(tmp_path / "path")
    solution.save(tmp_path / "solution")
    assert tp.load(tmp_path / "solution").active_names == solution.active_names
    with pytest.raises(tp.InputError, match="loss="):
        tp.load(tmp_path / "solution").module()

    twins = tp.load(tmp_path / "path", own).at(0.02), tp.load(tmp_path / "solution", own)
    for twin in *twins, pickle.loads(pickle.dumps(path)).at(0.02), solution.to("cpu"):
        assert_close(twin.predict((HOST, GUEST)).cpu(), solution.predict((HOST, GUEST)).cpu())


def test_the_module_never_sees_more_than_a_chunk():
    seen = []
    layer = nn.Linear(4, 1)
    layer.register_forward_pre_hook(lambda _, arguments: seen.append(len(arguments[0])))
    with routes.lowered({"objectives.plan:_PART": 75, "objectives.plan:_DEVICE_PART": 75}):
        solution = tp.solve(ModuleLoss(layer, nn.MSELoss(), X, ETA), lam=0.2)
    assert len(solution.predict(X)) == 90 > 2 * max(seen)
    assert_close(solution.coef, tp.solve(losses.LeastSquares(X, ETA), lam=0.1).coef, **NEAR)


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize(
    ("layers", "criterion"),
    [
        (lambda: [nn.Linear(4, 8), nn.ReLU(), nn.Linear(8, 1)], nn.BCEWithLogitsLoss()),
        (lambda: [nn.Linear(4, 2, bias=False), nn.Linear(2, 1)], nn.MSELoss()),
        (lambda: [nn.Linear(4, 1), nn.ReLU()], nn.MSELoss()),
        (lambda: [nn.Linear(4, 1), nn.Sigmoid()], nn.MSELoss()),
    ],
)
def test_a_module_that_is_not_convex_is_refused(layers, criterion, unit):
    with pytest.raises(tp.InputError, match=r"not convex.*Freeze the body.*gather_features"):
        ModuleLoss(nn.Sequential(*layers()), criterion, unit * X, ETA > 0)


@pytest.mark.parametrize("unit", [1.0, 1e4])
@pytest.mark.filterwarnings("error:the gradient of")
def test_a_convex_loss_of_a_module_that_is_not_linear_is_accepted(unit):
    loss = ModuleLoss(nn.Sequential(nn.Linear(4, 1), nn.Sigmoid()), nn.BCELoss(), unit * X, ETA > 0)
    wanted = tp.solve(losses.Logistic(unit * X, ETA > 0), lam=0.05 * unit)
    assert_close(unit * tp.solve(loss, lam=0.05 * unit).coef, unit * wanted.coef, **NEAR)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"penalize": "wieght"}, "trainable parameters are"),
        ({"module": nn.Linear(4, 1).requires_grad_(False)}, "no parameter is penalised"),
        ({"module": nn.Linear(5, 1)}, "module fails on its inputs"),
        ({"module": nn.Sequential(nn.Linear(4, 1), nn.Softmax(0))}, "other rows of its batch"),
        ({"criterion": nn.L1Loss()}, "twice differentiable"),
        ({"criterion": functional.l1_loss}, "twice differentiable"),
        ({"inputs": (X, X[:5])}, "same number of rows"),
        ({"inputs": X / 0}, "must be finite"),
        ({"targets": ETA[:5]}, "targets has 5 rows"),
        ({"weights": -ETA.abs()}, "cannot be negative"),
        ({"module": nn.Linear(4, 2), "criterion": nn.CrossEntropyLoss()}, "numbered from 0 to 1"),
    ],
)
def test_bad_input_is_named(changes, message):
    given = {"module": nn.Linear(4, 1), "criterion": nn.MSELoss(), "inputs": X, "targets": ETA}
    with pytest.raises(tp.InputError, match=message):
        ModuleLoss(**given | changes)
