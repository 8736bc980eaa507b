"""Draw the README's picture into outputs/paths.png."""

from pathlib import Path

from matplotlib import pyplot
from sklearn.datasets import load_breast_cancer, load_wine, make_moons

import torchpath as tp

figure, (left, middle, right) = pyplot.subplots(
    1, 3, figsize=(14, 4), layout="constrained", width_ratios=[1, 1, 1.1]
)
X, y = load_breast_cancer(return_X_y=True, as_frame=True)
tp.trace(tp.losses.Logistic((X - X.mean()) / X.std(), y), lambda_min_ratio=5e-3).plot(ax=left)

X, y = make_moons(200, noise=0.25, random_state=0)
loss = tp.losses.KernelLogistic(X, y, kernel=tp.kernels.RBF(2.0))
tp.trace(loss, max_active=12).with_size(10).plot(X, y, ax=middle)

wine = load_wine(as_frame=True).data.rename(columns=lambda name: name.split("_of")[0])
tp.trace(tp.losses.GaussianGraphical(wine, standardize=True), max_active=20).with_size(20).plot(
    ax=right
)

Path("outputs").mkdir(exist_ok=True)
figure.savefig("outputs/paths.png", dpi=100)
