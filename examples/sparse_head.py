"""Train a backbone through an exact sparse head, which is solved again at every step."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchpath as tp


def main(steps=60):
    torch.manual_seed(0)
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X, y = X.float() / 16, y % 2
    fit, tune, test = (slice(i, None, 3) for i in range(3))
    backbone = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 32), nn.Tanh())
    optimizer, head, accuracies = torch.optim.Adam(backbone.parameters(), 0.01), None, []
    for step in range(steps):
        loss = tp.losses.Logistic(backbone(X[fit]), y[fit], standardize=True)
        head = tp.solve(loss, tp.Lasso(), 0.05, start=head)
        score = head.decision_function(backbone(X[tune]))
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(score, y[tune].double()).backward()
        accuracies.append((head.predict(backbone(X[test])) == y[test]).double().mean().item())
        optimizer.step()
        if step % 10 == 0 or step == steps - 1:
            print(
                f"step {step:2}: {len(head.active)} of 32 features, accuracy {accuracies[-1]:.1%}"
            )
    return accuracies


if __name__ == "__main__":
    main()
