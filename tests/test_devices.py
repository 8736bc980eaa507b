"""Where data and results live. With `--device`, these tests have two places to tell apart."""

import gc
import math
from contextlib import nullcontext

import numpy as np
import oracle
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from networks import Network, loader, trainer
from problems import correlated, make_case
from torch.testing import assert_close

import torchpath as tp
from torchpath.inputs import memory
from torchpath.lightning import PathCallback, gathering
from torchpath.linalg import dense
from torchpath.linalg.entries import Entries
from torchpath.linalg.factors import Indefinite, cholesky
from torchpath.linalg.schur import SharedCore

CASE = make_case("Logistic")


def test_results_are_where_the_loss_is_and_can_be_moved(device):
    loss = CASE.loss(device)
    batch = tp.Batch(tp.losses.Logistic, torch.tensor(CASE.X, device=device), CASE.y[None])
    results = [
        (tp.solve(loss, lam=0.05), lambda solution: solution.coef),
        (tp.sparsify(loss, size=2), lambda solution: solution.refit().coef),
        (tp.trace(loss), lambda path: path.at(0.05).coef),
        (tp.solve(batch, lam=0.05), lambda solutions: solutions[0].coef),
        (tp.trace(batch, lambdas=[0.05]), lambda paths: paths.at(0.05).coef),
        (batch, lambda problems: tp.solve(problems[0], lam=0.05).coef),
    ]
    for result, coef in results:
        here = coef(result)
        on_host = result.to("cpu")
        assert here.device == device
        assert result is batch or coef(on_host).is_cpu
        assert coef(on_host.to(device)).device == device
        assert_close(coef(on_host), here)


def test_the_callbacks_solution_is_where_the_network_is(tmp_path):
    net, callback = Network(), PathCallback("head", select=2, sparsify=True)
    (fitted := trainer(callback)).fit(net, loader())
    assert callback.solution.coef.device == net.head.weight.device
    assert callback.path.lambdas.device == net.head.weight.device

    def look(_, module):
        places.append((resumed.solution.coef.device, module.device))

    fitted.save_checkpoint(tmp_path / "last.ckpt")
    places, resumed = [], PathCallback("head", select=2, sparsify=True)
    again = trainer(resumed, LambdaCallback(on_train_start=look), max_epochs=3)
    again.fit(Network(), loader(), ckpt_path=tmp_path / "last.ckpt")
    [(solution, network)] = places
    assert solution == network


def test_the_callback_leaves_no_rows_on_the_device(device):
    def look(*_):
        tensors = (held for held in gc.get_objects() if type(held) is torch.Tensor)
        left.extend(t.shape for t in tensors if t.numel() >= 211 * 8 and not t.is_cpu)

    left, callback = [], PathCallback("head", select=2, sparsify=True, write=True)
    trainer(callback, LambdaCallback(on_train_epoch_start=look)).fit(Network(), loader(211))
    assert not left
    assert callback.solution.refit().active == callback.solution.active


@pytest.mark.parametrize("shortage", ["every row", "training rows", "the fit"])
def test_what_does_not_fit_beside_training_is_traced_on_the_host(shortage, device, monkeypatch):
    def logistic(X, y):
        if shortage == "the fit" and found and not X.is_cpu:
            raise torch.OutOfMemoryError
        return tp.losses.Logistic(X, y)

    found = []
    small = {"every row": 100, "training rows": 40 * 8 * 4, "the fit": math.inf}[shortage]
    for room in (math.inf, small):
        monkeypatch.setattr(gathering, "room_for_features", lambda device, room=room: room)
        callback = PathCallback("head", logistic, select=2)
        on_host = pytest.warns(UserWarning, match="fitted on the CPU")
        with on_host if found and device.type != "cpu" else nullcontext():
            run = trainer(callback, max_epochs=1)
            run.fit(Network(), loader(shuffle=False), loader(30, shuffle=False))
        found.append((callback.solution.coef, callback.history[0]["deviance"]))
    assert_close(*found, atol=1e-6, rtol=0)


def test_leaving_the_device_evaluates_no_kernel_on_the_host(device):
    def kernel(a, b):
        places.add(a.device)
        return (-torch.cdist(a, b).square()).exp()

    places = set()
    callback = PathCallback("head", select=3, loss_args={"kernel": kernel})
    trainer(callback, max_epochs=1).fit(Network(), loader())
    assert callback.state_dict()["solution"]
    assert places == {device}


def test_work_is_refused_by_the_memory_that_training_leaves(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (10**9, 80 * 10**9))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 79 * 10**9)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 77 * 10**9)
    memory.require_memory("X", (3, 10**9), 1, torch.device("cuda"), "use less")
    with pytest.raises(tp.InputError, match=r"has 3\.0 GB") as caught:
        memory.require_memory("X", (4, 10**9), 1, torch.device("cuda"), "use less")
    assert memory.is_out_of_memory(caught.value)


def test_features_on_the_host_go_up_a_piece_at_a_time(device, monkeypatch):
    def fetched(self, piece, ordinary=dense.Dense._fetched):
        sizes.append(piece.numel() if self.remote else 0)
        return ordinary(self, piece)

    sizes = []
    monkeypatch.setattr(dense.Dense, "_fetched", fetched)
    monkeypatch.setattr(dense, "_DEVICE_TILE", 2**15)
    case = make_case("Logistic", correlated(np.random.default_rng(0), 2000, 400))
    loss = tp.losses.Logistic(case.X, torch.tensor(case.y, device=device), copy=False)
    solution = tp.solve(loss, size=5)
    assert loss.features.is_cpu
    assert solution.coef.device == device
    assert max(sizes) < case.X.size / 2
    assert oracle.kkt(case, solution) <= 1e-6
    scores = [tp.cross_validate(each, folds=2, lambdas=[0.05]).mean for each in (loss, case.loss())]
    assert_close(*scores, atol=1e-5, rtol=0)


def test_products_entry_by_entry(device):
    table = torch.randn(7, 30, dtype=torch.float64) * (torch.rand(7, 30) < 0.2)
    features, residual = torch.randn(37, 50, dtype=torch.float64).to(device).split([30, 7])
    output, column = table.T.nonzero().to(device).flip(1).unbind(1)
    table = table.to(device)
    entries = Entries(column, output, (7, 30))
    assert_close(entries.multiplier(table[output, column])(features), table @ features)
    assert_close(entries.rmatvec(features, residual), (residual @ features.T)[output, column])


def test_a_factor_with_nan_is_refused_though_no_error_is_flagged(device, monkeypatch):
    def unflagged(matrix, **options):
        return torch.full_like(matrix, math.nan), matrix.new_zeros((), dtype=torch.int32)

    monkeypatch.setattr(torch.linalg, "cholesky_ex", unflagged)
    with pytest.raises(Indefinite):
        cholesky(torch.eye(3, dtype=torch.float64, device=device), 0.0)


def test_the_laplacian_asks_for_few_differences_at_once(device, monkeypatch):
    def cdist(a, b, ordinary=torch.cdist, **options):
        differences.append(len(a) * b.numel())
        return ordinary(a, b, **options)

    differences = []
    monkeypatch.setattr(torch, "cdist", cdist)
    rows = torch.randn(2000, 100, device=device)
    centres = rows[:100].clone().requires_grad_()
    values = tp.kernels.Laplacian(0.01)(rows, centres)
    assert_close(values[-9:], (-0.01 * (rows[-9:, None] - centres).abs().sum(2)).exp())
    assert max(differences) <= 2**24 < sum(differences)


@pytest.mark.parametrize("shared", [1, 3])
def test_active_sets_are_solved_however_few_coordinates_they_share(shared, device):
    """A core of one coordinate gives a shape that CUDA's in-place product refuses."""
    rng = np.random.default_rng(0)
    root, rhs = rng.standard_normal((20, 7)), rng.standard_normal((3, 7))
    matrix = root.T @ root
    active = np.arange(7) % 3 == np.arange(3)[:, None]
    active[:, :shared] = True

    system = SharedCore(torch.tensor(matrix, device=device))
    system.factorize(active)
    steps = system.solve(torch.tensor(rhs, device=device)).cpu().numpy()
    for step, mask, target in zip(steps, active, rhs, strict=True):
        assert_close(matrix[mask] @ step, target[mask])
        assert not step[~mask].any()
