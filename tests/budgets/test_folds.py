"""The folds on which `sparsify` tunes itself, and the arguments that set them."""

import numpy as np
import pytest
import routes
import scipy.sparse
import torch
from networks import LogCosh
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

import torchpath as tp
from torchpath import losses
from torchpath.budgets.tuning.copies import row_hashes
from torchpath.budgets.tuning.folds import Splitting, checked_splitting, folds_of
from torchpath.budgets.tuning.lasso import LassoValidation

rng = np.random.default_rng(5)
X = rng.standard_normal((60, 6))
y = X[:, 0] + rng.standard_normal(60)


def fold_numbers(loss, splitting=None):
    """The fold that holds out each row, or −1."""
    held = torch.stack([fold.test > 0 for fold in folds_of(loss, splitting or Splitting())]).cpu()
    assert held.sum(0).max() == 1
    return np.where(held.any(0), held.long().argmax(0), -1)


@pytest.mark.parametrize("container", [np.asarray, np.float32, scipy.sparse.csr_array])
def test_equal_rows_and_no_others_share_a_hash(container):
    flags = (np.arange(512)[:, None] >> np.arange(9) & 1) * 1.0
    loss = losses.LeastSquares(container(np.r_[flags, -1 * -flags[::-1]]), np.arange(1024.0))
    hashes = row_hashes(loss.features)
    assert len(set(hashes)) == 512
    np.testing.assert_array_equal(hashes[:512], hashes[:511:-1])


def test_copies_stay_together_and_equal_a_weight():
    counts = 1 + np.arange(60) % 3
    weighted = fold_numbers(losses.LeastSquares(X, y, weights=counts))
    copied = fold_numbers(losses.LeastSquares(X.repeat(counts, 0), y.repeat(counts)))
    np.testing.assert_array_equal(copied, weighted.repeat(counts))
    assert np.bincount(weighted).tolist() == [12] * 5


def test_neither_the_order_of_rows_nor_units_change_the_folds():
    order = rng.permutation(60)
    changed = losses.LeastSquares(X[order] * 10.0 ** np.arange(6) + 7, y[order])
    np.testing.assert_array_equal(
        fold_numbers(changed), fold_numbers(losses.LeastSquares(X, y))[order]
    )


@pytest.mark.parametrize("kind", [losses.Logistic, losses.Poisson])
def test_every_fold_gets_its_share_of_rare_events(kind):
    events = 1 * (np.arange(60) < 10)
    assert np.bincount(fold_numbers(kind(X, events))[:10]).tolist() == [2] * 5


def test_the_only_row_of_a_class_is_never_held_out():
    labels = np.r_[2, 3, 1 * (y[2:] > 0)]
    loss = losses.Multinomial(X, labels)
    assert np.flatnonzero(fold_numbers(loss) < 0).tolist() == [0, 1]
    assert len(tp.sparsify(loss, size=3).active) == 3


def test_the_levels_of_a_single_factor_are_not_held_out_whole():
    level = np.arange(3000) % 6
    chances = np.linspace(0.2, 0.8, 6)
    outcome = np.random.default_rng(1).random(3000) < chances[level]
    model = tp.sparsify(losses.Logistic(np.eye(6)[level], outcome), size=5)
    np.testing.assert_allclose(model.predict_proba(np.eye(6))[:, 1].cpu(), chances, atol=0.05)


@pytest.mark.parametrize(("kind", "flags"), [(losses.LeastSquares, 4), (losses.Logistic, 2)])
def test_replicates_of_a_few_settings_are_not_shrunk_for_a_lack_of_fit(kind, flags):
    draws = np.random.default_rng(4)
    table = 1.0 * (draws.random((3000, flags)) < 0.5)
    target = 4 * table.prod(1) - 1 + draws.logistic(size=3000)
    loss = kind(table, target > 0 if kind is losses.Logistic else target)
    tuned, plain = (tp.sparsify(loss, size=flags, ridge=ridge) for ridge in (None, 0))
    assert tuned.coef.sum() > 0.8 * plain.coef.sum()


def test_a_warning_says_when_no_row_can_be_held_out():
    labels = np.arange(60) % 3
    with pytest.warns(UserWarning, match="cannot hold out any rows"):
        tp.sparsify(losses.Multinomial(X, labels), size=2, folds=3, groups=labels)


@pytest.mark.parametrize("folds", [3, GroupKFold(3)])
def test_groups_stay_whole(folds):
    loss = losses.LeastSquares(X, y)
    groups = [f"site {row % 10}" for row in range(60)]
    numbers = fold_numbers(loss, checked_splitting(loss, folds, groups)).reshape(6, 10)
    assert (numbers == numbers[0]).all()
    assert set(numbers[0]) == {0, 1, 2}


def test_a_split_in_time_trains_on_earlier_rows_alone():
    loss = losses.LeastSquares(X, y)
    pairs = iter(list(TimeSeriesSplit(3).split(X)))
    folds = folds_of(loss, checked_splitting(loss, pairs, None))
    assert [int(fold.train.nonzero().max()) for fold in folds] == [14, 29, 44]
    assert [int(fold.test.nonzero().min()) for fold in folds] == [15, 30, 45]


@pytest.mark.long
def test_groups_keep_repeated_measurements_from_being_fitted():
    """Each subject has five nearly equal rows, and the targets are noise."""
    draws = np.random.default_rng(2)
    subject = np.arange(200) // 5
    table = draws.standard_normal((40, 60))[subject] + 0.01 * draws.standard_normal((200, 60))
    loss = losses.LeastSquares(table, draws.standard_normal(40)[subject])
    by_row, by_subject = (tp.sparsify(loss, size=15, groups=g) for g in (None, subject))
    assert by_subject.coef.norm() < 0.4 * by_row.coef.norm()

    for split in ({"folds": 2, "groups": subject}, {"folds": subject % 3}):
        best = tp.cross_validate(loss, sizes=[15], sparsify=True, **split).best
        assert best.coef.norm() < 0.5 * by_row.coef.norm()


@pytest.mark.parametrize(("level", "signal", "used"), [(0, 3.0, 1), (-6, 1.0, 5), (0, 0.05, 5)])
def test_the_number_of_folds_follows_the_information_and_not_the_rows(
    level, signal, used, monkeypatch
):
    draws = np.random.default_rng(3)
    table = draws.standard_normal((8000, 3))
    outcome = draws.logistic(size=8000) < level + signal * table[:, 0]
    seen = []
    steps = LassoValidation.steps_on_all_rows

    def watched(self, choice):
        seen.append(len(self.parts))
        return steps(self, choice)

    monkeypatch.setattr(LassoValidation, "steps_on_all_rows", watched)
    with routes.lowered({"budgets.tuning.settings:TUNING.plentiful_nats": np.inf}):
        tp.sparsify(losses.Logistic(table, outcome), size=1)
    assert seen == [used]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"folds": 1}, "folds"),
        ({"folds": "five"}, "folds"),
        ({"groups": np.arange(59)}, "groups"),
        ({"groups": np.arange(60) % 3}, "only 3 labels"),
        ({"folds": np.arange(60) % 2, "groups": np.arange(60)}, "no effect"),
    ],
)
def test_folds_that_cannot_work_are_refused(arguments, message):
    with pytest.raises(tp.InputError, match=message):
        tp.sparsify(losses.LeastSquares(X, y), size=2, **arguments)


def test_a_loss_without_rows_refuses_groups():
    with pytest.raises(tp.InputError, match="LogCosh holds none"):
        tp.sparsify(LogCosh(torch.tensor(X), torch.tensor(y)), size=2, groups=np.arange(60))
