"""Learn a kernel's bandwidth and λ by gradient descent, differentiating through the solution."""

import torch
from sklearn.datasets import load_breast_cancer

import torchpath as tp


def main(steps=40):
    X, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    logs = torch.tensor([0.3, 3e-3], dtype=torch.float64).log().requires_grad_()
    optimizer, solution, losses = torch.optim.Adam([logs], lr=0.15), None, []
    for step in range(steps):
        gamma, lam = logs.exp()
        kernel = tp.kernels.RBF(gamma)
        loss = tp.losses.KernelLogistic(X[::2], y[::2], kernel=kernel, standardize=True)
        solution = tp.solve(loss, tp.Lasso(), lam, start=solution)
        score = solution.decision_function(X[1::2])
        validation = torch.nn.functional.binary_cross_entropy_with_logits(score, y[1::2].double())
        optimizer.zero_grad()
        validation.backward()
        optimizer.step()
        losses.append(validation.item())
        if step % 5 == 0 or step == steps - 1:
            print(
                f"step {step:2}: gamma {gamma.item():.4f}, λ {lam.item():.5f}, "
                f"{len(solution.active)} support vectors, validation loss {losses[-1]:.4f}"
            )
    return losses


if __name__ == "__main__":
    main()
