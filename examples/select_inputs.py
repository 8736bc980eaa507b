"""Which inputs does a trained network need? `python examples/select_inputs.py [FOLDER]`.

The network's predictions depend mostly on a few directions of its input, which its gradients show.
`sparsify` with a group lasso selects the pixels that best reconstruct those directions. A small
network is then trained on those pixels alone.

FOLDER holds the four .gz files of Fashion-MNIST; see fashion.py.
"""

import sys

import torch
from fashion import read
from torch import nn

import torchpath as tp

DIRECTIONS = 32
SELECTION_ROWS = 10_000


def trained(X, y, epochs):
    net = nn.Sequential(
        nn.Linear(X.shape[1], 256), nn.ReLU(), nn.Linear(256, 128), nn.ReLU(), nn.Linear(128, 10)
    )
    batches = [rows for _ in range(epochs) for rows in torch.randperm(len(X)).split(128)]
    optimizer = torch.optim.Adam(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 5e-3, total_steps=len(batches))
    for rows in batches:
        optimizer.zero_grad()
        nn.functional.cross_entropy(net(X[rows]), y[rows]).backward()
        optimizer.step()
        schedule.step()
    return net


def sensitive_directions(net, X, count):
    """The leading singular directions of the rows' input gradients, each times its singular value.

    With labels drawn from the network's own predictions, these gradients estimate the Fisher
    information of the inputs, so no true labels are needed.
    """
    X = X.clone().requires_grad_()
    predicted = torch.distributions.Categorical(logits=net(X))
    (gradients,) = torch.autograd.grad(predicted.log_prob(predicted.sample()).sum(), X)
    _, values, directions = torch.linalg.svd(gradients, full_matrices=False)
    return directions[:count].T * values[:count]


def needed_inputs(net, X, sizes, directions=DIRECTIONS):
    """For each size, the columns of X that the network needs most."""
    R = sensitive_directions(net, X, directions)
    centred = X - X.mean(0)
    loss = tp.losses.LeastSquares(centred, centred @ R)
    return [model.active for model in tp.sparsify(loss, tp.GroupLasso(), size=sizes)]


@torch.no_grad()
def accuracy(net, X, y):
    return float((net(X).argmax(1) == y).float().mean())


def main(folder="/usr/share/datasets/fashion-mnist"):
    torch.manual_seed(0)
    images, y = read(folder, "train").tensors
    test_images, y_test = read(folder, "t10k").tensors
    mean = images.flatten(1).mean(0)
    X = images.flatten(1) - mean
    X_test = test_images.flatten(1) - mean

    net = trained(X, y, epochs=5)
    print(f"all 784 pixels: {accuracy(net, X_test, y_test):.1%} of the test images")
    for pixels in needed_inputs(net, X[:SELECTION_ROWS], [25, 50]):
        small = trained(X[:, pixels], y, epochs=15)
        print(f"{len(pixels)} pixels: {accuracy(small, X_test[:, pixels], y_test):.1%}")


if __name__ == "__main__":
    main(*sys.argv[1:])
