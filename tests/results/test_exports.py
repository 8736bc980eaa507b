"""Results as arrays, frames, files, graphs and modules."""

import inspect
import os
import stat
import typing
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from torch.testing import assert_close

import torchpath as tp
from torchpath import losses

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.random((60, 4)).cumsum(1) / 4, columns=list("abcd"))
rows, kind = (
    torch.tensor(X.to_numpy()),
    np.array(["low", "mid", "top"])[X.d.rank().astype(int) // 21],
)
MODELS = {
    "one output": lambda: losses.Logistic(X, kind == "top"),
    "classes": lambda: losses.Multinomial(X, kind),
    "graph": lambda: losses.GaussianGraphical(X, standardize=True),
    "rbf": lambda: losses.KernelLogistic(X, kind),
    "laplacian": lambda: losses.LeastSquares(X, X.a, kernel=tp.kernels.Laplacian()),
    "polynomial": lambda: losses.LeastSquares(X, X.a, kernel=tp.kernels.Polynomial(2)),
    "sobolev": lambda: losses.LeastSquares(X, X.a, kernel=tp.kernels.Sobolev()),
}


def test_a_path_as_data():
    path = tp.trace(MODELS["classes"](), lambdas=5, lambda_min_ratio=0.05)
    frame, last = path.to_frame(), path.at(path.lambdas[-1])
    assert path.coefs().shape == (5, 3, 4) and frame.index.tolist() == path.lambdas.tolist()
    assert_close(path.coefs([0.01, 0.02])[1], path.at(0.02).coef)
    assert frame["top", "d"].iloc[-1] == last.coef[2, 3] != 0
    assert (path.predict(X)[-1] == last.predict(X)).all()
    assert list(tp.trace(MODELS["one output"](), max_active=2).to_frame()) == list("abcd")
    graph = tp.trace(MODELS["graph"](), max_active=2)
    assert set(graph.to_frame()) == {event.name for event in graph.events}


def test_a_result_too_large_to_hold(monkeypatch):
    path = tp.trace(MODELS["one output"](), max_active=2)
    monkeypatch.setattr(tp.inputs.memory, "_capacity", lambda device: 1e6)
    with pytest.raises(tp.InputError, match="fewer lambdas"):
        path.predict(X, np.full(10_000, 1.0))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("name", MODELS)
def test_one_model_outside_the_library(name, tmp_path, device):
    solution = tp.solve(MODELS[name](), size=2)
    eta, module = solution.decision_function(X), solution.module().eval()
    solution.save(tmp_path / "model")
    loaded = tp.load(tmp_path / "model")
    assert (loaded.lam, loaded.active_names, loaded.kkt) == (
        solution.lam,
        solution.active_names,
        solution.kkt,
    )
    assert_close(loaded.decision_function(X), eta)
    assert_close(tp.modules.from_state_dict(module.state_dict())(rows), eta)
    assert_close(torch.jit.script(module)(rows.to(device)), eta)
    file = str(tmp_path / "model.onnx")
    torch.onnx.export(
        module.float(),
        (rows[:3].float(),),
        file,
        input_names=["X"],
        dynamic_shapes=({0: "rows"},),
        verbose=False,
    )
    (answer,) = onnxruntime.InferenceSession(file).run(None, {"X": rows.float().numpy()})
    np.testing.assert_allclose(answer, eta, atol=1e-3)
    assert module.bfloat16()(rows).isfinite().all()


def test_a_stored_solution_of_format_1():
    solution = tp.load(Path(__file__).parents[1] / "fixtures/v1-solution.pt")
    assert solution.centres.shape == (3, 4)
    assert (solution.predict(X) == kind).mean() > 0.85


def test_the_state_of_another_kernel_is_refused():
    rbf, other = (
        tp.solve(losses.LeastSquares(X, X.a, kernel=k), size=2).module()
        for k in (tp.kernels.RBF(), tp.kernels.Laplacian())
    )
    with pytest.raises(tp.InputError, match="another kernel"):
        rbf.load_state_dict(other.state_dict())


def test_saving_respects_what_is_there(tmp_path):
    solution, private, pipe = (
        tp.solve(MODELS["classes"](), size=2),
        tmp_path / ("m" * 252),
        tmp_path / "pipe",
    )
    private.touch(0o600)
    solution.save(private)
    assert stat.S_IMODE(private.stat().st_mode) == 0o600
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        solution.save(pipe)
        assert pipe.is_fifo() and reader.read().startswith(b"PK")


def test_a_graph_for_networkx():
    solution = tp.solve(MODELS["graph"](), size=3)
    graph = solution.to_networkx()
    assert list(graph) == list("abcd") and list(graph.edges) == solution.edges
    assert graph["c"]["d"]["weight"] == solution.partial_correlations[2, 3] > 0


def test_a_coarse_grid_is_drawn_as_the_path_and_not_as_chords(tmp_path):
    path = tp.trace(losses.LeastSquares(X, X.a - X.d), lambdas=2)
    line = path.plot(labels=1).lines[0]
    lam, drawn = line.get_xydata()[len(line.get_xydata()) // 2]
    assert len(line.get_xydata()) > 20 and drawn == pytest.approx(float(path.at(lam).coef[3]))
    path.save(tmp_path / "path")
    assert tp.load(tmp_path / "path").plot(labels=1).lines[0].get_linestyle() == "None"


def test_words_fit_what_they_name():
    assert "4 weights" in str(tp.solve(MODELS["classes"](), size=4))
    path = tp.trace(losses.LeastSquares(X.add_prefix("a very\nlong name " * 40), X.a - X.d))
    assert max(map(len, str(path).splitlines()[2:])) < 90 and "\n" not in str(path.at(0))
    figure = Figure(layout="constrained")
    ax = path.plot(ax=figure.subplots())
    figure.draw_without_rendering()
    assert ax.bbox.width > figure.bbox.width / 2


def test_public_classes_can_be_inspected():
    assert "class Solution" in inspect.getsource(tp.Solution)
    assert typing.get_type_hints(tp.CrossValidation)["scores"] is torch.Tensor
