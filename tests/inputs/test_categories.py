"""A pandas category whose levels are numbers."""

import numpy as np
import pandas as pd
import pytest

import torchpath as tp
from torchpath import losses

Y = np.arange(12.0) % 5
TABLE = pd.DataFrame({"dose": np.arange(12.0), "site": pd.Categorical([101, 205, 309] * 4)})
MAKERS = [
    lambda X: losses.Poisson(X, Y),
    lambda X: losses.Cox(X, Y + 1, Y > 1),
    lambda X: losses.GaussianGraphical(X, standardize=True),
    lambda X: tp.Batch(losses.LeastSquares, X, Y),
]


@pytest.mark.parametrize("make", MAKERS)
def test_it_gets_a_warning_that_each_remedy_removes(make, recwarn):
    make(pd.get_dummies(TABLE))
    make(TABLE.astype(float))
    make(TABLE.assign(site=pd.Categorical([3, 7] * 6)))  # One slope fits two levels.
    assert not recwarn
    with pytest.warns(UserWarning, match=r"'site'.*get_dummies"):
        make(TABLE)
