"""A solver that cannot go on says why in public terms, and ranks never wait for each other."""

import pytest
import torch
from problems import make_case

import torchpath as tp
from torchpath.linalg.shards import Shards
from torchpath.objectives import plan


class Dimple(tp.Loss):
    """Concave at zero, with its minimum at 2 in every coordinate."""

    def forward(self, coef):
        return -(-(coef - 2).square() * torch.linspace(0.5, 0.6, len(coef))).exp().sum()


@pytest.mark.parametrize("factor_size", [0, 100], ids=["by iteration", "by a factor"])
def test_a_loss_that_is_not_convex_is_named(factor_size, monkeypatch):
    monkeypatch.setattr(plan, "FACTOR_SIZE", factor_size)
    with pytest.warns(UserWarning, match="only 0 of the 2.*not convex"):
        assert not len(tp.solve(Dimple(6), size=2).active)
    with pytest.raises(tp.PathError, match="not convex"):
        tp.solve(Dimple(6), lam=0.01)


@pytest.fixture
def other_rank(monkeypatch):
    """A loss, and a second rank that answers each gather with `reply[0]` of the first's value."""
    loss = make_case("Logistic").loss()
    reply = []
    monkeypatch.setattr(Shards, "gather", lambda _, local: [local, reply[0](local)])
    return loss, reply


def test_a_rank_without_a_stop_rule_follows_one_that_has_it(other_rank):
    loss, reply = other_rank
    votes = iter([True, False, False, True])  # It has a rule, which ends the third point.
    reply.append(lambda local: next(votes) if isinstance(local, bool) else local)
    path = tp.trace(loss, lambdas=10)
    assert path.stop is tp.Stop.REQUESTED and len(path.lambdas) == 3


@pytest.mark.parametrize("name", ["max_active", "max_knots", "lambdas", "lambda_min", "start"])
def test_ranks_must_ask_for_the_same_path(name, other_rank):
    loss, reply = other_rank
    reply.append(lambda local: local | {name: 3} if isinstance(local, dict) else local)
    with pytest.raises(tp.InputError, match=f"ranks differ in {name.replace('_', ' ')}"):
        tp.trace(loss, lambdas=10)
