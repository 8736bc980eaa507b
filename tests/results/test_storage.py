"""Saved paths."""

import pickle
from pathlib import Path

import numpy as np
import oracle
import pytest
import scipy.sparse
import torch
from problems import make_case, make_penalty
from torch.testing import assert_close

import torchpath as tp
from torchpath.results.solution import detached, with_ridge

FIXTURES = Path(__file__).parents[1] / "fixtures"
CASES = [
    ("Logistic", "weighted"),
    ("LeastSquares", "LAR"),
    ("Quantile", "Lasso"),
    ("Multinomial", "GroupLasso"),
    ("Poisson", "GroupLAR-l1"),
    ("KernelLogistic", "Lasso"),
    ("GaussianGraphical", "ElasticNet"),
]


@pytest.mark.parametrize(("name", "penalty"), CASES)
def test_round_trip(name, penalty, tmp_path, device):
    case, file = make_case(name), tmp_path / "path.pt"
    ratio = 0.05 if "Kernel" in name else 0
    path = tp.trace(case.loss(device), make_penalty(penalty, case), lambda_min_ratio=ratio)
    path.save(file)
    alone, attached = tp.load(file, device=device), tp.load(file, case.loss(device))
    assert alone.events == path.events and alone.stop is path.stop and str(alone) == str(path)
    assert alone.select().lam == path.select().lam and alone.select().kkt <= 1e-8
    for lam in oracle.probes(path, 25):
        exact = path.at(lam)
        assert (alone.at(lam).coef - exact.coef).abs().max() <= 1e-6 * exact.coef.abs().max()
        assert_close(attached.at(lam).coef, exact.coef, rtol=1e-7, atol=1e-8)
        assert attached.at(lam).kkt <= 1e-8
    assert_close(alone.at(lam).decision_function(case.X), exact.decision_function(case.X))


@pytest.mark.parametrize("name", ["Logistic", "KernelLogistic", "GaussianGraphical"])
def test_version_1_files_open(name):
    case, file = make_case(name), FIXTURES / f"v1-{name}.pt"
    loaded, fresh = tp.load(file), tp.trace(case.loss(), max_knots=6)
    lam = float(fresh.lambdas[-2:].mean())
    assert [e.index for e in loaded.events] == [e.index for e in fresh.events]
    assert_close(
        loaded.at(lam).decision_function(case.X),
        fresh.at(lam).decision_function(case.X),
        rtol=1e-6,
        atol=1e-6,
    )
    assert tp.trace(case.loss(), start=loaded, max_knots=8).stop in (
        tp.Stop.MAX_KNOTS,
        tp.Stop.COMPLETE,
    )


def test_a_solution_keeps_its_ridge(tmp_path):
    plain = tp.solve(make_case("Logistic").loss(), size=2)
    solution = with_ridge(plain, 0.25)
    solution.save(tmp_path / "p")
    copies = tp.load(tmp_path / "p"), pickle.loads(pickle.dumps(solution)), detached(solution)
    assert [model.ridge for model in (*copies, solution.refit())] == [0.25] * 4
    assert plain.ridge is None and tp.load(FIXTURES / "v1-solution.pt").ridge is None


def test_a_file_holds_no_rows_but_support_vectors(tmp_path):
    case = make_case("KernelLogistic")
    path = tp.trace(case.loss(), max_knots=5)
    path.save(tmp_path / "p")
    raw, entered = (tmp_path / "p").read_bytes(), {event.index for event in path.events}
    assert {i for i, row in enumerate(case.X) if row.tobytes() in raw} == entered


def test_what_needs_the_loss_says_so(tmp_path):
    case, file, kernel = make_case("KernelLogistic"), tmp_path / "p", torch.nn.Module()
    kernel.forward = lambda a, b: (-torch.cdist(a, b)).exp()
    loss = tp.losses.KernelLogistic(case.X, case.y, kernel=kernel)
    path = tp.trace(loss, lambdas=4, lambda_min_ratio=0.2)
    path.save(file)
    lam, between = path.lambdas[2], path.lambdas[1:3].mean()
    with pytest.raises(tp.InputError, match="between the points"):
        tp.load(file).at(between)
    with pytest.raises(tp.InputError, match="kernel="):
        tp.load(file).at(lam).predict(case.X)
    with pytest.raises(tp.InputError, match="not the one"):
        tp.load(file, case.loss())
    assert_close(
        tp.load(file, kernel=kernel).at(lam).predict_proba(case.X),
        path.at(lam).predict_proba(case.X),
    )
    assert tp.load(file, loss).at(between).kkt <= 1e-8


def test_bad_files(tmp_path):
    good, file = (FIXTURES / "v1-Logistic.pt").read_bytes(), tmp_path / "p"
    document = torch.load(FIXTURES / "v1-Logistic.pt", weights_only=True)
    where = good.index(document["path"]["coordinates"].numpy().tobytes()) + 40
    flipped = good[:where] + bytes([good[where] ^ 1]) + good[where + 1 :]
    for content in (b"", b"a,b\n1,2\n", good[: len(good) // 2], flipped):
        file.write_bytes(content)
        with pytest.raises(tp.InputError, match="damaged"):
            tp.load(file)
    for content, message in (({"a": 1}, "not one written"), (document | {"version": 3}, "upgrade")):
        torch.save(content, file)
        with pytest.raises(tp.InputError, match=message):
            tp.load(file)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(document, stream):
        stream.write(b"half")
        raise OSError("disk full")

    file = tmp_path / "p"
    file.write_text("old")
    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        tp.trace(make_case("Logistic").loss()).save(file)
    assert file.read_text() == "old" and list(tmp_path.iterdir()) == [file]


@pytest.mark.parametrize("kind", ["kernel", "sparse"])
def test_a_saved_model_does_not_grow_with_its_candidates(kind, tmp_path):
    sizes = []
    for count in (200, 20_000):
        if kind == "kernel":
            X = np.random.default_rng(0).standard_normal((count, 2))
            loss = tp.losses.KernelLogistic(X, X[:, 0] * X[:, 1] > 0, centres=40)
        else:
            X = scipy.sparse.random(100, count, 0.05, "csr", random_state=0)
            loss = tp.losses.LeastSquares(X, np.sin(np.arange(100)))
        tp.solve(loss, size=4).save(tmp_path / "model")
        sizes.append((tmp_path / "model").stat().st_size)
    assert sizes[1] < 2 * sizes[0]


def test_load_refuses_a_kernel_that_it_would_ignore(tmp_path):
    loss = make_case("Logistic").loss()
    tp.trace(loss, lambdas=3).save(tmp_path / "path")
    with pytest.raises(tp.InputError, match="kernel"):
        tp.load(tmp_path / "path", loss, kernel=tp.kernels.RBF(1.0))
