"""Following a representation through training: each trace's model, its names and its figures."""

import matplotlib.figure
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback
from networks import Network, dataset, loader, trainer
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchpath as tp
from torchpath.lightning import PathCallback, results

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "error:PathCallback")
X, Y = dataset().tensors
HELD = dataset(48, seed=1)


@pytest.fixture
def figures(monkeypatch):
    """The figures that are saved, as lists by their kind."""

    def save(figure, file, **_):
        saved.setdefault(file.removesuffix(".png").rpartition("-")[2], []).append(figure)

    saved = {}
    monkeypatch.setattr(matplotlib.figure.Figure, "savefig", save)
    return saved


def test_each_traces_solution_is_kept_and_small_ones_survive_a_checkpoint():
    seen, callback = [], PathCallback("head", select=[4, 3, 2])
    look = LambdaCallback(on_train_epoch_end=lambda *_: seen.append(callback.solution.coef))
    trainer(callback, look, max_epochs=3).fit(Network(), loader())
    resumed = PathCallback("head")
    resumed.load_state_dict(callback.state_dict())
    for held in (callback, resumed):
        assert_close([solution.coef for solution in held.solutions], seen)
    with pytest.raises(tp.InputError, match="needs the training data"):
        callback.solutions[0].refit()

    state = callback.state_dict()
    kept = results.Results.of(state, None)
    room = next(room for room in range(0, 10**5, 50) if kept.state(room)["solutions"][-1])
    resumed.load_state_dict(kept.state(room))
    assert [solution is None for solution in resumed.solutions] == [True, True, False]


@pytest.mark.parametrize("sparsify", [False, True])
def test_support_vectors_among_some_rows_are_named_by_their_index_in_the_data_set(sparsify):
    options = {"select": 3, "max_rows": 30, "sparsify": sparsify, "move": False}
    callback = PathCallback("body", "KernelLogistic", **options)
    trainer(callback, max_epochs=1).fit(Network(), loader())
    for solution in (callback.solution, callback.solutions[0], callback.path.with_size(2)):
        indices = [int(name.removeprefix("row ")) for name in solution.active_names]
        assert_close(solution.centres, X[indices].double())
        assert max(solution.active) < 30
    assert callback.history[0]["active"] == callback.solution.active_names


def test_moved_centres_have_a_distance_and_a_nearest_example():
    net = Network()
    callback = PathCallback("head", "KernelLogistic", select=2, sparsify=True)
    trainer(callback).fit(net, loader())
    first, last = (solution.centres for solution in callback.solutions)
    nearest = torch.cdist(last, net.eval().body(X).double()).argmin(1).tolist()

    entry = callback.history[-1]
    assert entry["nearest"] == nearest
    assert entry["active"] == [f"centre near row {row}" for row in nearest]
    assert entry["moved"] == pytest.approx(torch.cdist(last, first).amin(1).tolist())
    ax = callback.plot_history()
    assert list(ax.lines[-1].get_ydata()) == entry["moved"]
    assert {text.get_text() for text in ax.texts} == {f"near row {row}" for row in nearest}


@pytest.mark.parametrize(("sparsify", "label"), [(True, "sparsify"), (False, "Lasso path")])
def test_the_sizes_figure_has_the_delivered_models_on_both_sides(
    sparsify, label, figures, tmp_path
):
    callback = PathCallback("body", select=2, sparsify=sparsify, figure_dir=tmp_path)
    trainer(callback, max_epochs=1).fit(Network(), loader(), DataLoader(HELD, 48))
    ax = figures["sizes"][0].axes[0]
    curve = dict(ax.lines[0].get_xydata().tolist())
    assert min(curve) < 2 < max(curve)
    assert label in [text.get_text() for text in ax.get_legend().get_texts()]

    loss, (x, y) = tp.losses.Logistic(X, Y), HELD.tensors
    model = tp.sparsify(loss, size=4) if sparsify else tp.trace(loss, max_active=4).with_size(4)
    assert curve[4] == pytest.approx(float((model.predict(x) == y).double().mean()))


def test_a_graph_keeps_its_layout_and_each_figure_says_its_epoch(figures, tmp_path):
    callback = PathCallback("head", "GaussianGraphical", select=[3, 8], figure_dir=tmp_path)
    trainer(callback).fit(Network(), loader())
    first, last = (
        {text.get_text(): text.xy for text in figure.axes[0].texts} for figure in figures["graph"]
    )
    assert len(shared := first.keys() & last.keys()) > 2
    assert last.keys() - shared
    assert all(first[name] == last[name] for name in shared)
    assert all("epoch 1" in drawn[1].get_suptitle() for drawn in figures.values())


def test_a_graph_is_drawn_at_given_positions():
    graph = tp.solve(tp.losses.GaussianGraphical(X), size=10)
    positions = {node: (node, node**2) for node in range(5)}
    points = graph.plot(positions=positions).collections[1].get_offsets()
    assert np.array_equal(points, list(positions.values()))
    with pytest.raises(tp.InputError, match="names no variable"):
        graph.plot(positions={"a": (0, 0)})
