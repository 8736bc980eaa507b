"""What a path and a solution offer, and the ways to end and continue a trace."""

import numpy as np
import oracle
import pandas as pd
import papers
import pytest
import torch
from problems import make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses
from torchpath.fitting import recorder

KINDS = ["LeastSquares", "Logistic", "Huber", "Quantile"]


@pytest.mark.parametrize("name", KINDS)
def test_at_norm(name):
    path = tp.trace(make_case(name).loss())
    full = float(path.at(0).coef.abs().sum())
    for norm in (0.0, 0.1 * full, 0.83 * full):
        solution = path.at_norm(norm)
        assert float(solution.coef.abs().sum()) == pytest.approx(norm, abs=1e-10)
        assert solution.kkt <= 1e-8
    assert torch.equal(path.at_norm(2 * full).coef, path.at(0).coef)
    with pytest.raises(tp.InputError, match="beyond"):
        tp.trace(make_case(name).loss(), max_knots=3).at_norm(full)


def test_a_quantile_path_is_a_step_function_of_lambda_and_linear_in_the_norm():
    case = make_case("Quantile")
    path = tp.trace(case.loss())
    a, b = path.lambdas[5:7].tolist()
    assert torch.equal(path.at(0.9 * a + 0.1 * b).coef, path.at(0.1 * a + 0.9 * b).coef)
    ends = [path.at(a).coef, path.at(b).coef]
    middle = path.at_norm(sum(float(c.abs().sum()) for c in ends) / 2)
    assert_close(middle.coef, sum(ends) / 2)
    best, objective = oracle.linear_program(case, a)
    assert middle.lam == a and objective(middle) == pytest.approx(best, abs=1e-10)


def test_with_size_takes_the_best_fit():
    path = tp.trace(papers.diabetes_loss(losses.LeastSquares))
    assert [len(path.with_size(k).active) for k in range(11)] == list(range(11))
    assert path.with_size(9).lam * 442 == pytest.approx(1.3104, abs=1e-4)
    assert path.with_size(10).lam == 0
    cut = tp.trace(papers.diabetes_loss(losses.LeastSquares), lambda_min=2 / 442)
    assert cut.with_size(10).lam * 442 == pytest.approx(2.1823, abs=0.01)
    with pytest.raises(tp.InputError, match=r"nearest sizes are \[9, 10\]"):
        path.with_size(11)


@pytest.mark.parametrize("name", KINDS)
def test_ways_to_stop_and_go_on(name):
    loss = make_case(name).loss()
    whole, seen = tp.trace(loss), []
    parts = {
        tp.Stop.MAX_KNOTS: tp.trace(loss, max_knots=3),
        tp.Stop.MAX_ACTIVE: tp.trace(loss, max_active=2),
        tp.Stop.LAMBDA_MIN: tp.trace(loss, lambda_min_ratio=0.3),
        tp.Stop.REQUESTED: tp.trace(loss, stop=lambda s: seen.append(s.lam) or len(seen) == 4),
    }
    assert seen == whole.lambdas[:4].tolist() and len(parts[tp.Stop.MAX_KNOTS].lambdas) == 3
    assert parts[tp.Stop.MAX_ACTIVE].sizes.max() == 2
    for stop, part in parts.items():
        assert part.stop is stop
        with pytest.raises(tp.InputError, match="start=path"):
            part.at(part.lambdas[-1] * 0.99)
        resumed = tp.trace(loss, start=part)
        assert [(e.kind, e.index) for e in resumed.events] == [
            (e.kind, e.index) for e in whole.events
        ]
        assert_close(resumed.lambdas, whole.lambdas, rtol=1e-7, atol=0)


def test_a_grid_goes_on_and_refuses_another_loss():
    loss = make_case("Logistic").loss()
    path = tp.trace(loss, start=tp.trace(loss, lambdas=[1.0, 0.1, 0.05]), lambdas=[0.01, 0.0])
    assert path.lambdas.tolist() == [1.0, 0.1, 0.05, 0.01, 0.0] and path.stop is tp.Stop.COMPLETE
    assert_close(path.at(0).coef, tp.trace(loss).at(0).coef)
    with pytest.raises(tp.InputError, match="not the one"):
        tp.trace(make_case("Logistic", seed=1).loss(), start=path, lambdas=3)


@pytest.mark.parametrize(("name", "penalty"), [("Logistic", tp.LAR()), ("Quantile", None)])
def test_a_grid_samples_a_path_that_has_no_grid_tracker(name, penalty):
    loss = make_case(name).loss()
    grid, whole = tp.trace(loss, penalty, lambdas=7), tp.trace(loss, penalty)
    assert len(grid.lambdas) == 7 and grid.select().lam in grid.lambdas
    assert_close(grid.at(grid.lambdas[3]).coef, whole.at(grid.lambdas[3]).coef)


@pytest.mark.parametrize(
    ("error", "raised", "stop"),
    [
        (KeyboardInterrupt, KeyboardInterrupt, tp.Stop.INTERRUPTED),
        (torch.OutOfMemoryError, tp.PathError, tp.Stop.FAILED),
        (torch.linalg.LinAlgError, tp.PathError, tp.Stop.FAILED),
    ],
)
def test_nothing_is_lost(error, raised, stop, monkeypatch):
    case, calls, real = make_case("Logistic"), iter(range(10**6)), losses.Logistic._derivative

    def slope(self, eta, y):
        if next(calls) == 20:
            raise error("injected")
        return real(self, eta, y)

    monkeypatch.setattr(losses.Logistic, "_derivative", slope)
    with pytest.raises(raised) as caught:
        tp.trace(case.loss())
    part = caught.value.path
    assert part.stop is stop and part.events and oracle.worst_kkt(case, part) <= 1e-8
    assert tp.trace(case.loss(), start=part).stop is tp.Stop.COMPLETE


def test_progress_shows_only_on_long_runs(monkeypatch, capsys):
    loss = make_case("Logistic").loss()
    monkeypatch.setattr(recorder, "PATIENCE", 1e9)
    tp.trace(loss)
    monkeypatch.setattr(recorder, "PATIENCE", -1)
    tp.trace(loss, progress=False)
    assert not capsys.readouterr().err
    tp.trace(loss)
    assert "knots" in capsys.readouterr().err


def test_names_and_printing():
    case = make_case("Multinomial")
    frame = pd.DataFrame(case.X, columns=list("abcdef"))
    loss = losses.Multinomial(frame, np.array(["x", "y", "z"])[case.y])
    path = tp.trace(loss)
    output, feature = path.events[0].index
    assert f"{'abcdef'[feature]} → {'xyz'[output]}" in str(path) and path.stop.value in str(path)
    solution = tp.trace(loss, tp.GroupLasso()).with_size(2)
    assert solution.coef.any(0).nonzero()[:, 0].tolist() == solution.active
    assert solution.active_names == ["abcdef"[j] for j in solution.active]
    assert set(solution.predict(frame)) == set("xyz")
    with pytest.raises(tp.InputError, match="column 0 of X is 'f'"):
        solution.predict(frame[frame.columns[::-1]])


@pytest.mark.parametrize("name", ["Logistic", "Multinomial", "KernelLogistic", "GaussianGraphical"])
def test_module_survives_state_dicts_and_export(name):
    case = make_case(name, **({} if "Kernel" in name else {"standardize": True}))
    path, X = tp.trace(case.loss(), lambda_min_ratio=0.1), torch.tensor(case.X)
    solution = path.at(path.lambdas[-1])
    module, other = solution.module(), path.at(path.lambdas[0]).module()
    assert other(X.float()).shape == module(X).shape
    other.load_state_dict(module.state_dict())
    for twin in (module, other, torch.export.export(module, (X,)).module()):
        assert_close(twin(X), solution.decision_function(X))


@pytest.mark.parametrize("name", [*KINDS, "Cox"])
def test_refit_is_the_unpenalised_fit(name):
    case = make_case(name)
    solution = tp.trace(case.loss()).with_size(3)
    refit = solution.refit()
    case.X = case.X[:, solution.active]
    assert refit.active == solution.active and refit.kkt < 1e-10
    assert_close(refit.coef[solution.active], tp.trace(case.loss()).at(0).coef)


@pytest.mark.parametrize("criterion", ["aic", "bic", "ebic"])
@pytest.mark.parametrize("name", ["LeastSquares", "Logistic"])
def test_select_does_not_saturate_wide_data(name, criterion):
    case = make_case(name, np.random.default_rng(0).standard_normal((60, 300)))
    assert len(tp.trace(case.loss()).select(criterion).active) <= (30 if criterion == "aic" else 8)


def test_a_path_is_cut_off_from_later_changes():
    case = make_case("KernelLogistic")
    kernel, X = tp.kernels.RBF(torch.nn.Parameter(torch.tensor(0.2))), torch.tensor(case.X)
    loss = losses.KernelLogistic(X, case.y, kernel=kernel)
    path = tp.trace(loss, max_knots=6)
    before = path.at(path.lambdas[-1] * 1.01).decision_function(case.X)
    X.zero_(), kernel.gamma.data.mul_(5), loss.half()
    assert torch.equal(path.at(path.lambdas[-1] * 1.01).decision_function(case.X), before)


def test_plots_draw_true_curves_and_keep_names_as_text():
    case = make_case("Logistic")
    loss = losses.Logistic(pd.DataFrame(case.X, columns=[f"$a_{j}_$" for j in range(6)]), case.y)
    path = tp.trace(loss, lambda_min_ratio=0.01)
    ax = path.plot()
    lams, values = ax.lines[0].get_data()
    j = int(path.at(lams[-1]).coef.abs().argmax())
    np.testing.assert_allclose(values, [path.at(lam).coef[j] for lam in lams], atol=2e-3)
    assert f"$a_{j}_$" in [text.get_text() for text in ax.texts] and path.plot(ax=ax) is ax
    kernel = make_case("KernelLogistic", case.X[:, :2])
    drawn = [
        ax,
        path.plot("norm"),
        path.plot_criterion(),
        tp.cross_validate(loss, folds=3, lambdas=8).plot(),
        tp.trace(make_case("Quantile").loss()).plot(),
        tp.trace(loss, lambda_min=10).plot(),
        tp.trace(losses.GaussianGraphical(pd.DataFrame(case.X).add_prefix("$_^$")))
        .with_size(4)
        .plot(),
        tp.trace(kernel.loss(), max_active=4).with_size(4).plot(kernel.X, kernel.y),
    ]
    for axes in drawn:
        axes.figure.canvas.draw()
    assert "4 support vectors" in [text.get_text() for text in drawn[-1].get_legend().get_texts()]
