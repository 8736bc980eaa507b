"""Whatever holds the data, the problem that is solved is the one that was meant."""

import copy
import enum
import pickle

import numpy as np
import pandas as pd
import polars
import pyarrow
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from problems import POLYHEDRAL, SMOOTH, SPLINES, make_case
from sklearn.model_selection import GroupKFold, KFold

import torchpath as tp
from torchpath import losses

NAMES = list("abcde")
RNG = np.random.default_rng(0)
X = RNG.integers(0, 9, (50, 5)).astype(float)
Y = X @ [1, -1, 0.5, 0, 0] + RNG.standard_normal(50)
FRAME = pd.DataFrame(X, [f"row {i}" for i in range(50)], NAMES)
CONTAINERS = {
    "array": lambda frame: frame.to_numpy(),
    "fortran": lambda frame: np.asfortranarray(frame),
    "list": lambda frame: frame.to_numpy().tolist(),
    "tensor": lambda frame: torch.tensor(frame.to_numpy()),
    "unmasked": lambda frame: np.ma.masked_invalid(frame.to_numpy()),
    "csr": lambda frame: scipy.sparse.csr_array(frame.to_numpy()),
    "sparse tensor": lambda frame: torch.tensor(frame.to_numpy()).to_sparse(),
    "pandas": lambda frame: frame,
    "polars": lambda frame: polars.DataFrame({name: frame[name].to_numpy() for name in frame}),
    "arrow": lambda frame: pyarrow.table({name: frame[name].to_numpy() for name in frame}),
}


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    name=st.sampled_from(["LeastSquares", "Logistic", "Multinomial", "Binomial", "Huber", "Cox"]),
    container=st.sampled_from(list(CONTAINERS)),
    dtype=st.sampled_from(["float64", "float32", "int64", "uint8"]),
    rows=st.permutations(range(50)),
    columns=st.permutations(NAMES),
)
def test_the_same_problem_has_the_same_solution(name, container, dtype, rows, columns):
    case = make_case(name, X, weights=1 + np.arange(50) % 3, standardize=True)
    by_row = {"y": case.y, **{k: v for k, v in case.options.items() if np.ndim(v)}}
    by_column = {"weights": [1, 2, 0.5, 1, 3], "upper": [0.1, 9, 9, 0, 9]}

    def solve(data, by_row, by_column):
        by_row = dict(by_row)
        response = [by_row.pop(key) for key in ("time", "y") if key in by_row]
        loss = getattr(losses, name)(data, *response, standardize=True, **by_row)
        return tp.solve(loss, tp.Lasso(**by_column), 0.02)

    expected = solve(X, by_row, by_column)
    frame = FRAME.iloc[rows][columns].astype(dtype)
    # Labelled arguments keep their first order, and must be matched; the others are reordered.
    by_row = {k: pd.Series(v, FRAME.index) for k, v in by_row.items()}
    by_column = {k: pd.Series(v, NAMES) for k, v in by_column.items()}
    if container != "pandas":
        by_row = {k: v.to_numpy()[rows] for k, v in by_row.items()}
    if container not in ("pandas", "polars", "arrow"):
        by_column = {k: v[columns].to_numpy() for k, v in by_column.items()}
    solution = solve(data := CONTAINERS[container](frame), by_row, by_column)
    assert_allclose(
        solution.decision_function(data), expected.decision_function(X)[rows], atol=1e-7
    )


def coef(loss, penalty=None):
    return tp.solve(loss, penalty, 0.3).coef


def test_an_index_that_does_not_match():
    with pytest.raises(tp.InputError, match="index of y"):
        losses.LeastSquares(FRAME, pd.Series(Y, FRAME.index + "!"))
    with pytest.warns(UserWarning, match="by position"):
        assert_allclose(
            coef(losses.LeastSquares(FRAME, pd.Series(Y))), coef(losses.LeastSquares(X, Y))
        )
    with pytest.raises(tp.InputError, match=r"differ in \['e', 'z'\]"):
        coef(losses.LeastSquares(FRAME, Y), tp.Lasso(pd.Series(1.0, list("abcdz"))))


def test_groups_and_their_weights_by_label(tmp_path):
    loss, groups = losses.LeastSquares(FRAME, Y), pd.Series(list("uuvvw"), NAMES)
    penalty = tp.GroupLasso(groups[::-1], pd.Series({"w": 1.0, "u": 3.0, "v": 0.2}))
    expected = coef(loss, tp.GroupLasso([0, 0, 1, 1, 2], [3, 0.2, 1]))
    tp.trace(loss, penalty).save(tmp_path / "path")
    assert_allclose(tp.load(tmp_path / "path", loss).at(0.3).coef, expected, atol=1e-8)
    with pytest.raises(tp.InputError, match="one label for each column"):
        tp.GroupLasso([[0, 1], [2, 3]])


def test_a_graphs_matrices_by_label():
    S, weights = (
        FRAME.corr(),
        pd.DataFrame(abs(np.subtract.outer(range(5), range(5))), NAMES, NAMES),
    )
    make, back = losses.GaussianGraphical.from_covariance, NAMES[::-1]
    ours = tp.solve(make(S.loc[back], 50), tp.Lasso(weights.loc[back, back[1:] + back[:1]]), 0.03)
    assert_allclose(
        ours.coef, tp.solve(make(S.to_numpy(), 50), tp.Lasso(weights.to_numpy()), 0.03).coef
    )


def test_groups_in_cross_validation(device):
    loss, groups = losses.LeastSquares(FRAME, Y).to(device), np.arange(50) % 7
    forms = groups, pd.Series(groups, FRAME.index)[::-1], torch.tensor(groups, device=device)
    first, *others = (
        tp.cross_validate(loss, folds=GroupKFold(3), groups=g, lambdas=3) for g in forms
    )
    assert all(torch.equal(first.scores, other.scores) for other in others)
    with pytest.warns(UserWarning, match="KFold splits the rows of a group"):
        tp.cross_validate(loss, folds=KFold(3), groups=groups, lambdas=3)


def test_lists_of_tensors(device):
    def listed(values):
        return list(torch.tensor(values, device=device))

    loss = losses.Logistic(listed(X), listed(Y > 0)).to(device)
    path = tp.trace(loss, tp.GroupLasso(listed([0, 0, 1, 1, 2])), lambdas=listed([0.5, 0.25]))
    expected = tp.solve(losses.Logistic(X, Y > 0), tp.GroupLasso([0, 0, 1, 1, 2]), 0.25)
    assert_allclose(path.at(0.25).coef.cpu(), expected.coef, atol=1e-6)


def test_masked_entries_are_missing():
    masked = np.ma.masked_array(Y > 0, np.arange(50) == 3)
    for make in (losses.LeastSquares, losses.Logistic):
        with pytest.raises(tp.InputError, match="y is masked at row 3"):
            make(X, masked)


def test_duplicates_in_a_sparse_matrix_add_up_in_its_own_type():
    where = np.tile(np.nonzero(X > 4), 3)
    matrix = scipy.sparse.coo_array((np.ones(where.shape[1], bool), tuple(where)), X.shape)
    assert_allclose(coef(losses.LeastSquares(matrix, Y)), coef(losses.LeastSquares(X > 4, Y)))


def test_measurements_are_not_labels():
    with pytest.raises(tp.InputError, match="continuous"):
        losses.Multinomial(X, Y)
    with pytest.warns(UserWarning, match="row numbers"):
        losses.Multinomial(X, np.arange(50))


@pytest.mark.parametrize("kind", [enum.IntEnum, enum.StrEnum])
def test_labels_that_are_enums_are_saved(kind, tmp_path):
    members = list(kind("Answer", ["no", "yes"]))
    tp.trace(losses.Logistic(X, [members[int(y > 0)] for y in Y]), max_knots=3).save(tmp_path / "p")
    assert tp.load(tmp_path / "p").at(9).classes == [member.value for member in members]


@pytest.mark.parametrize("name", [*SMOOTH, *SPLINES, *POLYHEDRAL, "Binomial"])
def test_what_a_user_holds_can_be_pickled_and_copied(name):
    case = make_case(name)
    cv = tp.cross_validate(loss := case.loss(), folds=2, lambdas=3, lambda_min_ratio=0.3)
    expected = cv.best.decision_function(case.X)
    for twin in (pickle.loads(pickle.dumps((cv, loss))), copy.deepcopy((cv, loss))):
        assert_allclose(twin[0].best.decision_function(case.X), expected)
        assert torch.equal(
            tp.trace(twin[1], max_knots=1).lambdas, tp.trace(loss, max_knots=1).lambdas
        )


def test_an_offset_at_prediction():
    solution = tp.solve(losses.Poisson(FRAME, X[:, 0], offset=X[:, 1] / 9), lam=0.1)
    with pytest.warns(UserWarning, match="offset=0"):
        bare = solution.predict(FRAME)
    assert_allclose(solution.predict(FRAME, offset=np.log(3)), 3 * bare)
    shuffled = FRAME.b[::-1] / 9
    assert float(solution.predict(FRAME, shuffled).sum()) == pytest.approx(X[:, 0].sum())


def test_advice_can_be_followed():
    grid = tp.trace(loss := losses.LeastSquares(X, Y), lambdas=[1.0, 0.5])
    with pytest.raises(tp.InputError, match=r"start=path, lambdas=\["):
        grid.at(0.1)
    assert tp.trace(loss, start=grid, lambdas=[0.1]).at(0.1).kkt <= 1e-6
    with pytest.raises(tp.InputError, match=r"single row to \(1, -1\)"):
        grid.at(0.5).predict(X[0])


def test_int8_features_stay_int8():
    case = make_case("Logistic")
    loss = tp.losses.Logistic((20 * case.X).astype(np.int8), case.y)
    assert loss.features.dtype == torch.int8
