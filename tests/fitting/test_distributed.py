"""Two real gloo processes on loopback."""

import os
import socket
import subprocess
import sys
from datetime import timedelta

import numpy as np
import pytest
import torch
import torch.distributed as dist
from oracle import Case
from problems import correlated, make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath.linalg.shards import Shards

pytestmark = pytest.mark.host_only("its ranks are other processes, which talk through gloo")


def sharded_losses(rank):
    group, X = dist.group.WORLD, correlated(np.random.default_rng(0), 60, 6)
    wide = correlated(np.random.default_rng(0), 60, 150)
    names = ["LeastSquares", "Logistic", "Poisson", "Multinomial", "Criterion", "Cox"]
    runs = [(name, X, None, {}) for name in [*names, "KernelLogistic", "GaussianGraphical"]]
    runs += [("Logistic", wide, None, {}), ("Huber", X, None, {"lambdas": 5})]
    runs += [(name, wide, None, {"lambdas": 30}) for name in ("Logistic", "LeastSquares")]
    runs += [("Logistic", X, tp.GroupLasso([0, 0, 1, 1, 2, 2]), {"lambdas": 5})]
    for name, X, penalty, arguments in runs:
        case = make_case(name, X, standardize=True, weights=np.arange(60) % 3 + 1)
        # Sorted by response, the short shard holds a single class.
        order = np.arange(60) if case.y is None or "Kernel" in name else case.y.argsort()
        rows = order[:11] if rank == 0 else order[11:]
        options = {k: v[rows] if np.ndim(v) else v for k, v in case.options.items()}
        shard = Case(
            name,
            X[rows],
            None if case.y is None else case.y[rows],
            options | {"process_group": group},
        )
        whole, path = (
            tp.trace(c.loss(), penalty, lambda_min_ratio=0.1, **arguments) for c in (case, shard)
        )
        assert_close(path.lambdas, whole.lambdas, rtol=1e-8, atol=0)
        assert_close(path.criterion(), whole.criterion(), rtol=1e-6 if arguments else 1e-8, atol=0)
        coef = path.at(whole.lambdas[-1] * 1.1).coef
        assert_close(coef, whole.at(whole.lambdas[-1] * 1.1).coef, rtol=1e-8, atol=1e-8)
        both = [torch.empty_like(coef), torch.empty_like(coef)]
        dist.all_gather(both, coef)
        assert torch.equal(*both)
    y = X[:, 0] - X[:, 1] + X[::-1, 2]
    shard = tp.losses.LeastSquares(X[rank::2], y[rank::2], process_group=group)
    assert_close(
        tp.sparsify(shard, size=2).coef, tp.sparsify(tp.losses.LeastSquares(X, y), size=2).coef
    )
    noise = np.random.default_rng(0).standard_normal((3600, 15))
    graphs = (noise, None), (noise[rank::2], group)
    whole, shared = (
        tp.stability(tp.losses.GaussianGraphical(rows, process_group=ranks), subsamples=8).lam
        for rows, ranks in graphs
    )
    assert shared == pytest.approx(whole, rel=0.1)
    stopped = tp.trace(shard, stop=lambda solution: rank == 1 and len(solution.active) == 1)
    assert stopped.stop is tp.Stop.REQUESTED and len(stopped.lambdas) == 2


def errors_reach_every_rank(rank):
    case, group = make_case("Logistic"), dist.group.WORLD
    X = case.X.copy()
    X[2, 1] = np.nan if rank else 0
    with pytest.raises(tp.InputError, match="row 2, column 1"):
        tp.losses.Logistic(X, case.y, process_group=group)
    loss = tp.losses.Logistic(case.X, case.y, process_group=group)
    with pytest.raises(ZeroDivisionError if rank else tp.PathError) as caught:
        tp.trace(loss, stop=lambda s: len(s.active) == 2 and 0 / (1 - rank))
    assert len(caught.value.path.events) == 3
    assert tp.trace(loss).stop is tp.Stop.COMPLETE


def callback_under_ddp():
    from networks import Network, dataset, loader, trainer

    from torchpath.lightning import PathCallback

    callbacks = [
        PathCallback("head"),
        PathCallback("head", loader=loader(), name="replicated"),
        PathCallback("head", select="validation", name="validated"),
        PathCallback("head", "KernelLogistic", select=3),
        PathCallback("head", "GaussianGraphical"),
    ]
    network, (X, y) = Network(), dataset().tensors
    run = trainer(*callbacks, strategy="ddp", devices=2, max_epochs=1)
    run.fit(network, loader(), loader(shuffle=False))
    assert all(len(callback.history) == 1 for callback in callbacks)
    expected = tp.trace(tp.losses.Logistic(network.eval().body(X), y), lambda_min_ratio=0.01)
    if run.global_rank == 0:  # One rank alone can use the path.
        for callback in callbacks[:3]:
            assert_close(callback.path.criterion(), expected.criterion(), rtol=1e-5, atol=0)
            assert callback.path.at(0.01).active == expected.at(0.01).active
            assert callback.solution.kkt <= 1e-8
        kernel = tp.trace(tp.losses.KernelLogistic(network.body(X), y), max_active=3)
        assert [e.name for e in callbacks[3].path.events] == [e.name for e in kernel.events]


def pruning_under_ddp(rank):
    from networks import Network, dataset, loader, trainer
    from torch.nn.parallel import DistributedDataParallel
    from torch.utils.data import DataLoader, DistributedSampler

    from torchpath.lightning import PruningCallback

    def everywhere(tensor):
        both = [torch.empty_like(tensor), torch.empty_like(tensor)]
        dist.all_gather(both, tensor.detach())
        return torch.equal(*both)

    data, network = dataset(), Network()
    network.body[3].p = 0.0
    rows = DataLoader(data, 8, sampler=DistributedSampler(data))
    whole = tp.losses.Logistic(*tp.gather_features(network, "head", [data.tensors]))
    model = DistributedDataParallel(network, static_graph=True)
    optimizer = torch.optim.SGD(model.parameters(), 0.001, momentum=0.9)
    cut = tp.prune(model, "head", rows, size=3, ridge=0.01, optimizer=optimizer)
    assert_close(cut.solution.coef, tp.sparsify(whole, size=3, ridge=0.01).coef, atol=1e-5, rtol=0)
    for x, y in rows:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
    assert network.head.weight.any(0).sum() == 3
    assert everywhere(network.head.weight)

    network = Network()
    network.body[0].weight.data += rank
    with pytest.raises(tp.InputError, match="ranks hold different weights"):
        tp.prune(network, "head", rows, size=3)

    network = Network(norm=True)
    run = trainer(PruningCallback("head", {0: 4, 1: 2}), strategy="ddp", devices=2)
    run.fit(network, loader(64))
    assert network.head.weight.any(0).sum() == 2
    assert everywhere(network.head.weight)


def ranks_that_disagree(rank):
    import pandas

    case, options = make_case("Poisson"), {"process_group": dist.group.WORLD}
    frame = pandas.DataFrame(case.X, columns=list("fedcba" if rank else "abcdef"))
    with pytest.raises(tp.InputError, match="column names"):
        tp.losses.Poisson(frame, case.y, **options)
    with pytest.raises(tp.InputError, match="offset"):
        tp.losses.Poisson(case.X, case.y, offset=case.y if rank else None, **options)
    with pytest.raises(tp.InputError, match="weights is given on some ranks"):
        tp.losses.Cox(case.X, case.y, case.y > 1, weights=case.y if rank else None, **options)
    some = slice(60 * rank)
    sharded, whole = (
        tp.trace(tp.losses.Spline(loss), lambdas=3)
        for loss in (tp.losses.Poisson(case.X[some], case.y[some], **options), case.loss())
    )
    assert_close(*(path.at(path.lambdas[1]).coef for path in (sharded, whole)), rtol=0, atol=1e-5)


def awkward_projects(rank):
    from lightning.pytorch.strategies import ModelParallelStrategy
    from networks import Network, dataset, loader, trainer
    from torch.distributed.fsdp import fully_shard
    from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, Subset

    from torchpath.lightning import PathCallback

    class Sharded(Network):
        def configure_model(self):
            fully_shard(
                self.body, mesh=self.device_mesh["data_parallel"], reshard_after_forward=True
            )

    class Picky(Network):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            assert rank == 0 or len(batch[0]) != 7
            return batch

    data, seen = dataset(), []

    def spy(X, y):
        seen.append(sorted(X[:, 0].tolist()))
        return tp.losses.Logistic(X, y)

    loaders = {
        "the Trainer's": None,
        "replicated": loader(),
        "padded": DataLoader(data, batch_sampler=BatchSampler(DistributedSampler(data), 16, False)),
        "one empty": DataLoader(Subset(data, range(65 * rank)), 16),
    }
    for network, strategy in (
        (Sharded(), ModelParallelStrategy(2, 1)),
        (Network(norm=True), "ddp"),
    ):
        callbacks = [PathCallback("body", spy, loader=v, name=k) for k, v in loaders.items()]
        trainer(*callbacks, strategy=strategy, devices=2, max_epochs=1).fit(
            network, loader(batch_size=11)
        )
    assert seen == [sorted(data.tensors[0][:, 0].tolist())] * 8
    with pytest.warns(UserWarning, match="training goes on"):
        callback = PathCallback("head", loader=loader(23, shuffle=False))
        trainer(callback, strategy="ddp", devices=2, max_epochs=1).fit(Picky(), loader(64))


@pytest.mark.parametrize(
    ("backends", "given", "used"),
    [
        ("cuda:nccl", "cpu", "cuda"),
        ("cpu:gloo,cuda:nccl", "cpu", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda", "cuda"),
    ],
)
def test_tensors_travel_on_a_device_that_the_group_serves(backends, given, used, monkeypatch):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backends)
    assert Shards(object())._device(torch.device(given)).type == used


def test_a_spawned_run_hands_its_results_back():
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    environment["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    assert (
        subprocess.run([sys.executable, __file__, "spawn"], env=environment, timeout=300).returncode
        == 0
    )


def spawned():
    from networks import Network, dataset, loader, trainer

    from torchpath.lightning import PathCallback

    network, callback, (X, y) = Network(), PathCallback("head"), dataset().tensors
    trainer(callback, strategy="ddp_spawn", devices=2).fit(network, loader())
    expected = tp.trace(tp.losses.Logistic(network.eval().body(X), y), lambda_min_ratio=0.01)
    assert len(callback.history) == 2
    assert_close(callback.path.lambdas, expected.lambdas, rtol=1e-4, atol=0)
    assert_close(callback.solution.coef, expected.select().coef, rtol=0, atol=1e-4)


def test_two_ranks():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    shared |= {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "OMP_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    ranks = [
        subprocess.Popen(
            [sys.executable, __file__], env=os.environ | shared | {"RANK": r, "LOCAL_RANK": r}
        )
        for r in "01"
    ]
    try:
        assert [process.wait(300) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()


if __name__ == "__main__" and sys.argv[1:] == ["spawn"]:
    spawned()
elif __name__ == "__main__":
    dist.init_process_group("gloo", timeout=timedelta(seconds=100))
    sharded_losses(dist.get_rank())
    errors_reach_every_rank(dist.get_rank())
    ranks_that_disagree(dist.get_rank())
    callback_under_ddp()
    pruning_under_ddp(dist.get_rank())
    awkward_projects(dist.get_rank())
    dist.barrier()
    dist.destroy_process_group()
