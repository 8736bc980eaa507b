"""Paths at training size: `python benchmarks/training.py [--device cuda] [name ...]`.

The features are those of examples/fashion.py's CNN after two epochs. FASHION_MNIST names the folder
with the images; the rows that need them are skipped without it.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import torch
from side import peak_megabytes
from torch.utils.data import DataLoader
from workloads import Missing

import torchpath as tp
from torchpath.results.solution import state_of

ROOT = Path(__file__).parent.parent
CACHE = ROOT / "outputs" / "fashion-features.pt"
GRID = {"lambdas": 30, "lambda_min_ratio": 1e-2, "progress": False}
L1_RATIO = 0.99
sys.path.insert(0, str(ROOT / "examples"))


def images(rows):
    from fashion import FashionMNIST

    if "FASHION_MNIST" not in os.environ:
        raise Missing("FASHION_MNIST does not name the folder with the images")
    return FashionMNIST(os.environ["FASHION_MNIST"], rows)


def fit(data, epochs, device, *callbacks):
    from fashion import CNN
    from lightning.pytorch import Trainer, seed_everything

    seed_everything(0, verbose=False)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    options = {
        "max_epochs": epochs,
        "accelerator": device,
        "devices": 1,
        "enable_progress_bar": False,
    }
    Trainer(callbacks=list(callbacks), **quiet, **options).fit(network := CNN(), datamodule=data)
    return network


def features(device):
    """Train the network once, and keep its standardized features."""
    if not CACHE.exists():
        data = images(60_000)
        X, y = tp.gather_features(fit(data, 2, device), "head", DataLoader(data.train, 500))
        CACHE.parent.mkdir(exist_ok=True)
        torch.save(((X - X.mean(0)) / X.std(0), y), CACHE)
        np.save(CACHE.with_name("fashion-correlations"), np.corrcoef(X.cpu().double().T))
    print("ready")


def layer(device):
    """Keep the correlations in distilgpt2's fourth MLP, as it reads Python's language reference."""
    from pydoc_data.topics import topics

    try:
        from transformers import AutoModel, AutoTokenizer

        tokenizer = AutoTokenizer.from_pretrained("distilbert/distilgpt2")
        model = AutoModel.from_pretrained("distilbert/distilgpt2", n_layer=4)
    except (ImportError, OSError) as error:
        raise Missing(f"distilgpt2 cannot be loaded: {error}") from None
    tokens = torch.tensor(tokenizer("".join(topics.values()))["input_ids"]).unfold(0, 128, 1024)
    X, _ = tp.gather_features(model, "h.3.mlp.c_proj", tokens[:64].split(16))
    CACHE.parent.mkdir(exist_ok=True)
    np.save(CACHE.with_name("layer-correlations"), np.corrcoef(X.double().T))
    loss = tp.losses.GaussianGraphical(X.to(device), standardize=True)
    print(len(timed(lambda: tp.sparsify(loss, size=3000, progress=False)).active), "edges")


def fashion(rows, device):
    if not CACHE.exists():
        images(0)
    return (part[:rows].to(device, copy=True) for part in torch.load(CACHE, mmap=True))


def kkt(columns, y, coef, intercept, lam, l1_ratio=1.0):
    """The elastic net's KKT error over λ. `columns(rows)` is part of the design, in float64."""
    coef, intercept = coef.view(intercept.numel(), -1).double(), intercept.view(-1).double()
    gradient, free = torch.zeros_like(coef), torch.zeros_like(intercept)
    for rows in torch.arange(len(y), device=y.device).split(1000):
        block = columns(rows)
        eta = block @ coef.T + intercept
        if len(coef) == 1:
            residual = eta.sigmoid() - y[rows, None]
        else:
            residual = eta.softmax(1) - torch.nn.functional.one_hot(y[rows], len(coef))
        gradient += residual.T @ block / len(y)
        free += residual.sum(0) / len(y)
    gradient, bound = gradient + lam * (1 - l1_ratio) * coef, lam * l1_ratio
    errors = torch.where(coef != 0, (gradient + bound * coef.sign()).abs(), gradient.abs() - bound)
    return float(max(errors.max(), free.abs().max())) / lam


def load_cuda_libraries():
    """CUDA loads each library at its first use, which a process pays for only once."""
    X = torch.randn(500, 20, device="cuda")
    tp.trace(tp.losses.Multinomial(X, X[:, :3].argmax(1)), **GRID)
    torch.cuda.synchronize()


def timed(run):
    """The result, after printing the time and the memory that it took."""
    if torch.cuda.is_initialized():
        load_cuda_libraries()
        torch.cuda.reset_peak_memory_stats()
    Path("/proc/self/clear_refs").write_text("5")  # Forget the peak that making the data reached.
    began = time.perf_counter()
    result = run()
    memory = f"{peak_megabytes():.0f} MB"
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
        memory += f" and {torch.cuda.max_memory_allocated() / 2**20:.0f} MB on the device"
    print(f"{time.perf_counter() - began:.1f} s, {memory}, ", end="")
    return result


def classifier(X, y, gamma=None, centres=None):
    kind = tp.losses.Multinomial if y.max() > 1 else tp.losses.Logistic
    kernel = None if gamma is None else tp.kernels.RBF(gamma)
    path = timed(lambda: tp.trace(kind(X, y, kernel=kernel, centres=centres), **GRID))
    last = path.at(path.lambdas[-1])
    points = X if gamma is None else (X if centres is None else X[centres]).double()

    def columns(rows):
        block = X[rows].double()
        return block if gamma is None else (-gamma * torch.cdist(block, points).square()).exp()

    coef = last.coef if centres is None else last.coef[..., centres]
    print(f"{len(last.active)} active, KKT {kkt(columns, y, coef, last.intercept, last.lam):.0e}")


def logistic(device):
    X, y = fashion(60_000, device)
    classifier(X, (y == 6).long())


def softmax(device):
    classifier(*fashion(60_000, device))


def head(device):
    classifier(*fashion(20_000, device))


def grid_of_hundred_classes(device):
    draws = torch.Generator().manual_seed(0)
    y, means = torch.arange(12_800) % 100, torch.randn(100, 768, generator=draws)
    means *= torch.rand(100, 768, generator=draws) < 0.02
    X = 2 * means[y] + torch.randn(12_800, 768, generator=draws)
    classifier(X.to(device), y.to(device))


def concepts(rows, features, classes):
    """Correlated scores, of which each class raises a few, as in a concept bottleneck."""
    draws = torch.Generator().manual_seed(0)
    y, means = torch.arange(rows) % classes, torch.rand(classes, features, generator=draws)
    X = torch.randn(rows, features, generator=draws)
    X.addmm_(
        torch.randn(rows, 16, generator=draws),
        torch.randn(16, features, generator=draws),
        alpha=0.2,
    )
    for part, labels in zip(X.split(4096), y.split(4096), strict=True):
        part += 2.0 * (means[labels] < 8 / features)
    return X, y


def budget(X, y, per_class, **options):
    size, penalty = per_class * (int(y.max()) + 1), tp.ElasticNet(L1_RATIO)
    found = timed(
        lambda: tp.solve(tp.losses.Multinomial(X, y, **options), penalty, size=size, progress=False)
    )

    def columns(rows):
        return X[rows.to(X.device)].to(y.device).double()

    error = kkt(columns, y, found.coef, found.intercept, found.lam, L1_RATIO)
    counts = state_of(found).problem.counts
    print(f"{len(found.active)} active, KKT {error:.0e}, ", end="")
    print(f"{counts.iterations} steps, {counts.passes} passes over every weight")
    return found.lam


def beside_glm_saga(X, y, epochs):
    """It is given the λ that we had to search for, and as many epochs as take minutes."""
    lam = budget(X, y, 10)
    print("  glm_saga: ", end="")
    saga(X, y, epochs, L1_RATIO, k=1, epsilon=1, metadata={"max_reg": {"nongrouped": lam}})


def two_hundred_classes(device):
    beside_glm_saga(*(part.to(device) for part in concepts(6000, 370, 200)), 150)


def hundred_classes(device):
    budget(*(part.to(device) for part in concepts(50_000, 900, 100)), 10)


def shared_features(device):
    X, y = (part.to(device) for part in concepts(6000, 370, 200))
    found = timed(
        lambda: tp.solve(tp.losses.Multinomial(X, y), tp.GroupLasso(), size=50, progress=False)
    )
    print(f"{len(found.active)} active, KKT {found.kkt:.0e}")


def thousand_classes(device):
    budget(*(part.to(device) for part in concepts(20_000, 1000, 1000)), 5)


def on_disk(device):
    X, y = concepts(200_000, 1000, 365)
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder, "X.npy"), X.half().numpy())
        del X
        # X stays on disk, and goes to the device of y a tile at a time.
        budget(torch.from_numpy(np.load(file, mmap_mode="r")), y.to(device), 5, copy=False)


def multitask(device):
    Z, _ = fashion(10_000, device)
    X, Y, grid = Z[:, 64:], Z[:, :64], {"lambdas": 20, "lambda_min_ratio": 0.05}
    path = timed(lambda: tp.trace(tp.losses.LeastSquares(X, Y), tp.GroupLasso(), **grid))
    last = path.at(path.lambdas[-1])
    gradient = (X.double() @ last.coef.T + last.intercept - Y).T @ X.double() / len(X)
    norm, bound = last.coef.norm(dim=0), last.lam * 8
    moving = (gradient + bound * last.coef / norm).norm(dim=0)
    error = torch.where(norm > 0, moving, gradient.norm(dim=0) - bound).max() / last.lam
    print(f"{len(last.active)} active, KKT {error:.0e}")


def kernel(device, rows=20_000):
    X, y = fashion(rows, device)
    classifier(X, (y == 6).long(), 1 / 512)


def kernel_of_all_rows(device):
    kernel(device, 60_000)


def kernel_of_ten_classes(device):
    classifier(*fashion(20_000, device), 1 / 512)


def million_rows(device):
    draws = torch.Generator().manual_seed(0)
    X = torch.randn(10**6, 20, generator=draws)
    y = X[:, :4].square().sum(1) + X[:, 4] + torch.randn(10**6, generator=draws) > 3.4
    classifier(X.to(device), y.long().to(device), 1 / 20, torch.arange(2000, device=device))


def saga(X, y, epochs, l1_ratio, **lambdas):
    """glm_saga, with the step and tolerance of its authors."""
    try:
        from glm_saga.elasticnet import IndexedTensorDataset, glm_saga
    except ImportError:
        raise Missing("glm-saga is not installed") from None
    linear = torch.nn.Linear(X.shape[1], int(y.max()) + 1, device=X.device)
    torch.nn.init.zeros_(linear.weight), torch.nn.init.zeros_(linear.bias)
    # It needs its loader on the host, and moves each batch to the layer's device.
    loader = DataLoader(IndexedTensorDataset(X.cpu(), y.cpu()), 512, shuffle=True)
    options = {"tol": 1e-4, "do_zero": False, "lookbehind": 3, **lambdas}
    options |= {"n_ex": len(X), "n_classes": linear.out_features}

    def run():
        with open(os.devnull, "w") as quiet, redirect_stdout(quiet):
            return glm_saga(linear, loader, 0.1, epochs, l1_ratio, **options)["path"][-1]

    last = timed(run)
    weight, bias = last["weight"].to(X.device), last["bias"].to(X.device)
    error = kkt(lambda rows: X[rows].double(), y, weight, bias, float(last["lam"]), l1_ratio)
    print(f"{int(weight.count_nonzero())} active, KKT {error:.0e}")


def glm_saga(device):
    """The rows and the grid of `head`."""
    saga(*fashion(20_000, device), 2000, 1.0, k=30, epsilon=1e-2)


def callback(device):
    """The default callback on the CNN: each epoch's training, gathering and trace."""
    from lightning.pytorch.callbacks import LambdaCallback

    from torchpath.lightning import PathCallback

    probe, clock = PathCallback("head"), []

    def mark(*_):
        clock.append(time.perf_counter())

    def report(*_):
        began, trained = clock[-2:]
        traced = probe.path.statistics.seconds
        rest = time.perf_counter() - trained - traced
        print(f"epoch {trained - began:.1f} s, trace {traced:.1f} s, the rest {rest:.1f} s")

    before = LambdaCallback(on_train_epoch_start=mark, on_train_epoch_end=mark)
    fit(images(20_000), 4, device, before, probe, LambdaCallback(on_train_epoch_end=report))


ROWS = [logistic, softmax, head, glm_saga, grid_of_hundred_classes, multitask, kernel]
ROWS += [kernel_of_ten_classes, kernel_of_all_rows, million_rows, callback]
ROWS += [two_hundred_classes, hundred_classes, shared_features, thousand_classes, on_disk, layer]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    rows = {row.__name__: row for row in [features, *ROWS]}
    parser.add_argument("names", nargs="*", default=list(rows))
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    if len(options.names) == 1:
        warnings.simplefilter("ignore")
        print(f"{options.names[0]}: ", end="", flush=True)
        try:
            rows[options.names[0]](options.device)
        except Missing as reason:
            print(f"skipped: {reason}")
    else:  # A process each, so that peak memory is the row's own.
        command = [sys.executable, __file__, "--device", options.device]
        failed = [name for name in options.names if subprocess.run([*command, name]).returncode]
        sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
