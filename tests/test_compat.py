"""What earlier releases stored still opens, and what this one stores names no internal class."""

import copy
import gzip
import io
import pickle
from pathlib import Path

import pytest
import torch
from fixtures.make_pickles import examples, kernel_layer, kernel_network, observe, schedule
from networks import Network, loader, trainer
from torch.testing import assert_close

import torchpath as tp
import torchpath.sklearn
from torchpath.lightning import PathCallback

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = "b0e9a79", "a50f9aa", "cd83a80", "3d84792"
OLD = {
    f"{release} {name}": entry
    for release in RELEASES
    for name, entry in pickle.loads(
        gzip.decompress((FIXTURES / f"{release}-pickles.gz").read_bytes())
    ).items()
}
PUBLIC = tp, tp.losses, tp.kernels, tp.modules, torchpath.sklearn
pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:Sparse")


@pytest.mark.host_only("what was stored on the host opens there")
@pytest.mark.parametrize("name", OLD)
def test_an_old_pickle_or_file_opens_whole(name, tmp_path):
    kind, stored, X, expected = OLD[name]
    (tmp_path / "old").write_bytes(stored)
    if kind == "state dict":
        held = kernel_layer(name.split()[-2]).eval()
        held.load_state_dict(torch.load(tmp_path / "old"))
    else:
        held = tp.load(tmp_path / "old") if kind.endswith("file") else pickle.loads(stored)
    for twin in (held, pickle.loads(pickle.dumps(held))):
        assert_close(observe(kind, twin, X), expected, rtol=1e-7, atol=1e-8)
        if kind == "path":
            assert twin.at(twin.lambdas[-1]).kkt <= 1e-6
        if kind == "solution":
            assert twin.kkt <= 1e-8
        # The first solution files that were kept are all of budgets.
        if kind.startswith("budget") or name.startswith("cd83a80 solution file"):
            assert twin.kkt <= 1e-6 and len(twin.active) in (2, 3)


@pytest.mark.parametrize("release", RELEASES)
def test_an_old_checkpoint_resumes(release):
    callback = PathCallback("head", select=2, write=True)
    trainer(callback, max_epochs=3).fit(Network(), loader(), ckpt_path=FIXTURES / f"{release}.ckpt")
    assert [entry["epoch"] for entry in callback.history] == [0, 1, 2]


@pytest.mark.parametrize("pickled", [False, True])
def test_an_old_checkpoint_finishes_its_schedule_of_sizes(pickled):
    stored = (FIXTURES / "3d84792-callback.pickle").read_bytes()
    callback = pickle.loads(stored) if pickled else schedule()
    network = Network()
    run = trainer(callback, max_epochs=3)
    run.fit(network, loader(), ckpt_path=FIXTURES / "3d84792-schedule.ckpt")
    assert [entry["size"] for entry in callback.history] == [5, 3, 2]
    assert int(network.head.weight.any(0).sum()) == 2


def test_an_old_checkpoint_of_a_kernel_layer_predicts_as_it_did_and_resumes():
    file = FIXTURES / "3d84792-layer.ckpt"
    network = kernel_network()
    network.load_state_dict(torch.load(file, weights_only=False)["state_dict"])
    at_one = network.eval()(torch.ones(1, 5))[0].tolist()
    assert at_one == pytest.approx([-0.2011979, 0.2011979], abs=1e-5)  # As the release computed it.

    callback = PathCallback("head", sparsify=True, write=True, max_traces=1)
    run = trainer(callback, max_epochs=3)
    run.fit(kernel_network(), loader(), ckpt_path=file)
    assert run.current_epoch == 3
    assert len(callback.history) == 1


def test_an_old_checkpoint_of_a_kernel_layer_is_validated_without_a_false_warning(recwarn):
    callback = PathCallback("head", sparsify=True, write=True, max_traces=1)
    file = FIXTURES / "3d84792-layer.ckpt"
    trainer(callback).validate(kernel_network(), loader(), ckpt_path=file, verbose=False)
    assert len(callback.solution.active) == 3
    assert not [
        warning for warning in recwarn if "not of the current weights" in str(warning.message)
    ]


def test_an_old_layer_that_was_pickled_while_its_zeros_were_held():
    layer = pickle.loads((FIXTURES / "3d84792-held-layer.pickle").read_bytes())
    plain = torch.nn.Linear(2, 2)
    plain.load_state_dict(layer.state_dict())
    layer.load_state_dict(plain.state_dict())
    assert plain.weight.tolist() == [[1.0, 0.0], [0.0, 4.0]]
    assert_close(layer(torch.ones(2)), plain(torch.ones(2)))


def test_an_old_checkpoint_holds_its_moved_centres():
    checkpoint = torch.load(FIXTURES / "cd83a80-kernel.ckpt", weights_only=False)
    callback = PathCallback("head", "KernelLogistic", select=3, sparsify=True)
    callback.load_state_dict(checkpoint["callbacks"][callback.state_key])
    assert callback.solution.centres.shape == (3, 8)
    at_zero = callback.solution.decision_function(torch.zeros(1, 8)).item()
    assert at_zero == pytest.approx(-1.1726484145733407)  # As the release computed it.


def test_old_modules_keep_their_public_names():
    from torchpath.cross_validation import cross_validate
    from torchpath.features import gather_features
    from torchpath.tracing import trace

    assert (cross_validate, gather_features, trace) == (
        tp.cross_validate,
        tp.gather_features,
        tp.trace,
    )


@pytest.mark.long
def test_new_pickles_name_public_classes_alone(tmp_path):
    named = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(found := super().find_class(module, name))
            return found

    for _, kind, held, X in examples(tmp_path):
        if kind in ("solutions", "paths"):
            continue  # These name internal classes, which the releases' pickles keep in place.
        expected = observe(kind, held, X)
        for twin in (Reader(io.BytesIO(pickle.dumps(held))).load(), copy.deepcopy(held)):
            assert_close(observe(kind, twin, X), expected, rtol=1e-9, atol=1e-10)
    ours = {found for found in named if found.__module__.startswith("torchpath")}
    assert tp.Solution in ours and ours <= {
        v for m in PUBLIC for v in vars(m).values() if callable(v)
    }


def test_a_solution_inside_a_graph_can_be_copied():
    X = torch.randn(30, 3, generator=torch.Generator().manual_seed(0)).requires_grad_()
    solution = tp.solve(tp.losses.LeastSquares(2 * X, X[:, 0]), lam=0.1)
    twin = copy.deepcopy(solution)
    assert torch.equal(twin.coef, solution.coef) and twin.kkt <= 1e-8
