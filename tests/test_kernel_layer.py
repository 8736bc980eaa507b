"""A kernel layer computes what it says, and behaves as any other layer does."""

import pytest
import torch
from sklearn.datasets import load_digits, make_circles
from torch.testing import assert_close

import torchpath as tp
from torchpath.modules import KernelLayer

KERNELS = [None, tp.kernels.Laplacian(), tp.kernels.Polynomial(2), tp.kernels.Linear()]


def trained(kernel=None, steps=3):
    torch.manual_seed(0)
    X, y = map(torch.tensor, make_circles(200, noise=0.05, factor=0.4, random_state=0))
    X, layer = X.float(), KernelLayer(2, 2, centres=4, kernel=kernel)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    for _ in range(steps):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(layer(X), y).backward()
        optimizer.step()
    return layer.eval(), X, y


def test_it_learns_its_centres_and_bandwidth():
    layer, X, y = trained(steps=100)
    assert (layer(X).argmax(1) == y).all() and layer.log_bandwidth.all()
    distances = torch.cdist(*(side / layer.log_bandwidth.exp() for side in (X, layer.centres)))
    values = (-layer.kernel.gamma[0] * distances.square()).exp()
    values = (values - layer.basis_mean) / layer.basis_std
    assert_close(layer(X), values @ layer.weight.T + layer.bias, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kernel", KERNELS)
def test_it_loads_and_exports(kernel):
    layer, X, _ = trained(kernel)
    fresh = KernelLayer(2, 2, centres=4, kernel=kernel).eval()
    fresh.load_state_dict(layer.state_dict())
    for twin in (fresh, torch.jit.script(layer)):
        assert_close(twin(X.view(4, 50, 2)).view(200, 2), layer(X), atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kernel", KERNELS[:2])
def test_it_exports_to_onnx(kernel, tmp_path):
    runtime = pytest.importorskip("onnxruntime")
    layer, X, _ = trained(kernel)
    axes = {"input_names": ["x"], "dynamic_axes": {"x": [0]}}
    torch.onnx.export(layer, (X[:5],), tmp_path / "layer.onnx", dynamo=False, **axes)
    (found,) = runtime.InferenceSession(tmp_path / "layer.onnx").run(None, {"x": X.numpy()})
    assert_close(torch.tensor(found), layer(X), atol=1e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("kind", ["layer", "solution"])
def test_autocast_changes_nothing(kind, dtype, device):
    layer, X, y = trained()
    if kind == "solution":
        layer = tp.solve(tp.losses.KernelLogistic(300 * X, y), size=3).module().float()
        X = 300 * X  # The squares of these overflow in float16.
    if device.type == "cuda":  # The stand-in has no autocast.
        layer, X = layer.to(device), X.to(device)
    X = X.to(dtype).requires_grad_()
    with torch.autocast(X.device.type, dtype):
        found = layer(X)
    assert_close(found, layer(X.float()), rtol=0, atol=0)
    assert torch.autograd.grad(found.sum(), X)[0].isfinite().all()


def test_a_row_is_independent_of_its_batch_and_of_the_mode():
    layer, X, _ = trained()
    wanted = layer(X)
    for height in (1, 2, 200):
        assert_close(layer.train()(X[:height]), wanted[:height], atol=1e-4, rtol=0)
    assert torch.equal(layer.eval()(X), wanted)


def test_it_learns_the_digits_from_scratch():
    torch.manual_seed(0)
    X, y = map(torch.tensor, load_digits(return_X_y=True))
    X = X.float() / 16
    net = torch.nn.Sequential(torch.nn.Linear(64, 32), torch.nn.ReLU(), KernelLayer(32, 10, 12))
    optimizer = torch.optim.Adam(net.parameters(), 0.01)
    for rows in torch.randint(1200, (100, 16)):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(net(X[rows]), y[rows]).backward()
        optimizer.step()
    assert (net(X[1200:]).argmax(1) == y[1200:]).float().mean() > 0.75


def test_a_narrow_kernel_gives_moderate_outputs_at_its_centres():
    layer = KernelLayer(64, 2, centres=3, kernel=tp.kernels.RBF(5.0))
    assert layer(layer.centres).abs().max() < 100


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"centres": 0}, "centres"),
        ({"kernel": "rbf"}, "kernel must be"),
        ({"kernel": tp.kernels.RBF([1.0, 2.0, 3.0])}, "3 entries"),
        ({"kernel": tp.kernels.Sobolev()}, "unit cube"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(tp.InputError, match=message):
        KernelLayer(2, 2, **options)
