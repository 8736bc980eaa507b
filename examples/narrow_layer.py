"""Keep a quarter of a trained network's hidden units: `python examples/narrow_layer.py`.

The last layer's outputs are a linear function of the hidden units. `sparsify` with a group lasso
selects the units that reproduce those outputs best, and fits their weights.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchpath as tp


def trained(X, y):
    net = nn.Sequential(nn.Linear(64, 256), nn.ReLU(), nn.Linear(256, 10))
    optimizer = torch.optim.Adam(net.parameters(), 1e-2)
    for _ in range(150):
        optimizer.zero_grad()
        nn.functional.cross_entropy(net(X), y).backward()
        optimizer.step()
    return net


def linear(weight, bias):
    layer = nn.Linear(weight.shape[1], len(weight))
    layer.load_state_dict({"weight": weight, "bias": bias})
    return layer


@torch.no_grad()
def narrowed(net, X, units):
    """A network with the given number of hidden `units` that imitates `net` on the rows X."""
    first, activation, last = net
    hidden = activation(first(X))
    model = tp.sparsify(tp.losses.LeastSquares(hidden, last(hidden)), tp.GroupLasso(), size=units)
    kept = model.coef.any(0)
    return nn.Sequential(
        linear(first.weight[kept], first.bias[kept]),
        activation,
        linear(model.coef[:, kept], model.intercept),
    )


def main():
    torch.manual_seed(0)
    images, labels = load_digits(return_X_y=True)
    X, X_test = (torch.tensor(images).float() / 16).split(1200)
    y, y_test = torch.tensor(labels).split(1200)
    net = trained(X, y)
    for model in (net, narrowed(net, X, 64)):
        accuracy = (model(X_test).argmax(1) == y_test).float().mean()
        print(f"{model[0].out_features} hidden units: {accuracy:.1%} of the test images")


if __name__ == "__main__":
    main()
