"""One model as a table, a figure and a line of text."""

import pickle

import numpy as np
import pandas as pd
import pytest

import torchpath as tp
from torchpath import losses

rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(90, 6)) * [1, 10, 1, 1, 0.1, 1], columns=list("abcdef"))
y = X.a - X.b / 5 + 30 * X.e + rng.normal(size=90)
kind = np.array(["low", "mid", "top"])[y.rank().astype(int) // 31]


def ticks(labels):
    return [label.get_text() for label in labels]


def test_a_frame_lists_the_active_features_in_the_units_of_the_data():
    solution = tp.solve(losses.LeastSquares(X, y, standardize=True), size=3)
    frame = solution.to_frame()
    assert list(frame) == ["term", "coef"]
    assert frame.term.tolist() == ["a", "b", "e"]

    by_hand = X[frame.term] @ frame.coef.to_numpy() + float(solution.intercept)
    np.testing.assert_allclose(by_hand, solution.predict(X).cpu())


@pytest.mark.parametrize("penalty", [tp.Lasso(), tp.GroupLasso()], ids=repr)
def test_a_frame_names_the_class_of_each_weight(penalty):
    solution = tp.solve(losses.Multinomial(X, kind, standardize=True), penalty, size=3)
    frame = solution.to_frame()
    dense = pd.DataFrame(solution.coef.cpu().numpy(), solution.classes, X.columns).stack()
    assert list(frame) == ["output", "term", "coef"]
    assert list(frame.itertuples(index=False, name=None)) == [
        (*key, value) for key, value in dense[dense != 0].items()
    ]


def test_a_frame_names_groups_support_vectors_and_edges():
    groups = tp.GroupLasso(["ab", "ab", "cd", "cd", "ef", "ef"])
    frame = tp.solve(losses.LeastSquares(X, y, standardize=True), groups, size=2).to_frame()
    assert (frame.group + frame.term).tolist() == ["aba", "abb", "efe", "eff"]

    kernel = tp.solve(losses.LeastSquares(X, y, kernel=tp.kernels.RBF()), size=2)
    assert kernel.to_frame().term.tolist() == [f"row {row}" for row in kernel.active]
    assert kernel.to_frame().coef.tolist() == kernel.coef[kernel.active].tolist()

    graph = tp.solve(losses.GaussianGraphical(X.assign(y=y), standardize=True), size=3)
    frame = graph.to_frame()
    assert frame.term.tolist() == graph.active_names
    assert frame.coef.tolist() == pytest.approx([float(graph.coef[e]) for e in graph.active])
    weights = [graph.to_networkx().edges[edge]["weight"] for edge in graph.edges]
    assert frame.partial_correlation.tolist() == weights


def test_an_empty_model_has_an_empty_frame_and_figure():
    solution = tp.solve(losses.Multinomial(X, kind), lam=1e3)
    assert solution.to_frame().shape == (0, 3)
    assert not solution.plot().get_yticklabels()


def test_each_bar_is_the_coefficient_of_the_feature_that_it_names():
    solution = tp.solve(losses.LeastSquares(X, y, standardize=True), size=3)
    ax = solution.plot()
    widths = [bar.get_width() for bar in ax.patches]
    assert ticks(ax.get_yticklabels()) == ["e", "a", "b"]
    assert widths == pytest.approx(solution.coef[[4, 0, 1]].tolist())


def test_each_cell_is_the_weight_of_the_feature_and_class_that_it_names():
    solution = tp.solve(losses.Multinomial(X, kind, standardize=True), size=5)
    ax = solution.plot()
    dense = pd.DataFrame(solution.coef.T.cpu().numpy(), X.columns, solution.classes)
    named = dense.loc[ticks(ax.get_yticklabels()), ticks(ax.get_xticklabels())]
    assert ax.images[0].get_array().count() == 5
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), named)


def test_a_large_model_shows_its_largest_standardized_coefficients():
    wide = np.random.default_rng(1).normal(size=(200, 50))
    loss = losses.LeastSquares(
        wide * np.arange(1, 51) ** 2, wide @ np.arange(1, 51), standardize=True
    )
    ax = tp.solve(loss, lam=0.01).plot()
    assert set(ticks(ax.get_yticklabels())) == {str(j) for j in range(10, 50)}
    assert "40 largest of 50" in ax.get_title()


def test_a_boundary_needs_a_classifier_and_rows():
    with pytest.raises(tp.InputError, match="not one"):
        tp.solve(losses.LeastSquares(X, y), size=1).plot(X)
    with pytest.raises(tp.InputError, match="without X"):
        tp.solve(losses.Multinomial(X, kind), size=1).plot(y=kind)


def test_a_sparsified_model_prints_its_size_and_no_lambda(tmp_path):
    loss = losses.Multinomial(X, kind, standardize=True)
    solution = tp.sparsify(loss, size=2, per_output=True, ridge=0.01)
    solution.save(tmp_path / "model")
    for twin in (solution, tp.load(tmp_path / "model"), pickle.loads(pickle.dumps(solution))):
        assert str(twin).startswith("Solution(6 weights, 2 per class: ")
        assert twin.to_frame().equals(solution.to_frame())

    assert str(tp.sparsify(loss, size=4, ridge=0.01)).startswith("Solution(4 weights: ")
    assert str(tp.solve(loss, lam=0.25)).startswith("Solution(λ = 0.25, ")
    both = losses.LeastSquares(X, np.column_stack([y, X.c]))
    assert "1 per output" in str(tp.sparsify(both, size=1, per_output=True, ridge=0))


def test_a_single_term_is_printed_in_the_singular():
    solution = tp.solve(tp.losses.LeastSquares(np.eye(4), [3.0, 0, 0, 1]), size=1)
    assert "1 feature:" in repr(solution)
