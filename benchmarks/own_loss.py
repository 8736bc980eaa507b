"""Time a grid on `ModuleLoss` and on `tp.Loss`, beside the built-in loss where there is one.

python benchmarks/own_loss.py [--scale 0.25] [--only classes ratings]
"""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

import torchpath as tp

GRID = {"lambdas": 30, "lambda_min_ratio": 0.03, "progress": False}


class Workload(NamedTuple):
    module: nn.Module
    criterion: nn.Module
    inputs: Tensor
    targets: Tensor
    built_in: Callable[[], tp.Loss] | None = None


class Flattened(tp.Loss):
    """A module of one parameter as a plain `tp.Loss`."""

    def __init__(self, workload: Workload) -> None:
        ((self.name, parameter),) = workload.module.named_parameters()
        super().__init__(parameter.numel())
        self.shape = parameter.shape
        self.module = workload.module.requires_grad_(False)
        self.criterion = workload.criterion
        self.register_buffer("inputs", workload.inputs)
        self.register_buffer("targets", workload.targets)

    def forward(self, coef: Tensor) -> Tensor:
        parameters = {self.name: coef.view(self.shape)}
        outputs = torch.func.functional_call(self.module, parameters, self.inputs)
        return self.criterion(outputs, self.targets)


class Ratings(nn.Module):
    """Bradley–Terry: the log odds that the first of two players wins."""

    def __init__(self, players: int) -> None:
        super().__init__()
        self.skill = nn.Embedding(players, 1)

    def forward(self, pairs: Tensor) -> Tensor:
        skills = self.skill(pairs)[..., 0]
        return skills[:, 0] - skills[:, 1]


class Ising(nn.Module):
    """The log odds of each spin, given the others."""

    def __init__(self, spins: int) -> None:
        super().__init__()
        self.coupling = nn.Parameter(torch.zeros(spins, spins))

    def forward(self, spins: Tensor) -> Tensor:
        upper = self.coupling.triu(1)
        return spins @ (upper + upper.T)


def classes(scale: float) -> Workload:
    """Ten classes on 512 correlated features: 5,120 coefficients on 20,000 rows."""
    rows = int(20_000 * scale)
    factors = torch.randn(rows, 40)
    X = (factors @ torch.randn(40, 512) / 6 + 0.5 * torch.randn(rows, 512)).relu()
    X = (X - X.mean(0)) / X.std(0)
    y = (2 * factors[:, :10] + torch.randn(rows, 10)).argmax(1)
    module = nn.Linear(512, 10, bias=False)
    return Workload(
        module, nn.CrossEntropyLoss(), X, y, lambda: tp.losses.Multinomial(X, y, intercept=False)
    )


def ratings(scale: float) -> Workload:
    """2,000 players and 200,000 games. Some players have far more games than others."""
    games = int(200_000 * scale)
    pairs = (2000 * torch.rand(games, 2).square()).long()
    skill = torch.randn(2000) * (torch.rand(2000) < 0.3)
    wins = torch.bernoulli((skill[pairs[:, 0]] - skill[pairs[:, 1]]).sigmoid())
    return Workload(Ratings(2000), nn.BCEWithLogitsLoss(), pairs, wins)


def ising(scale: float) -> Workload:
    """The pseudo-likelihood of a chain of 50 spins, on 10,000 rows."""
    flips = torch.rand(int(10_000 * scale), 50) < 0.25
    flips[:, 0] = torch.rand(len(flips)) < 0.5
    states = (flips.cumsum(1) % 2).float()
    return Workload(Ising(50), nn.BCEWithLogitsLoss(), 2 * states - 1, states)


WORKLOADS = {"classes": classes, "ratings": ratings, "ising": ising}


def timed(name: str, make: Callable[[], tp.Loss]) -> None:
    began = time.process_time()
    path = tp.trace(make(), **GRID)
    seconds = time.process_time() - began
    last = path.at(path.lambdas[-1])
    print(
        f"  {name:<11}{seconds:7.1f} s, {path.statistics.iterations:4} iterations, "
        f"{len(last.active):4} active, KKT error {last.kkt:.0e}",
        flush=True,
    )


def run(workload: Workload) -> None:
    if workload.built_in is not None:
        timed("built-in", workload.built_in)
    timed("ModuleLoss", lambda: tp.losses.ModuleLoss(*workload[:4]))
    timed("tp.Loss", lambda: Flattened(workload))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of rows")
    parser.add_argument("--only", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    options = parser.parse_args()

    # The first call of torch.func imports for some seconds, which no row should be charged.
    torch.func.grad(torch.sum)(torch.ones(1))
    for name in options.only:
        torch.manual_seed(0)
        print(f"{name}: {WORKLOADS[name].__doc__}")
        run(WORKLOADS[name](options.scale))


if __name__ == "__main__":
    main()
