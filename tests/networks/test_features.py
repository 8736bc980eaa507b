"""Reading a layer's features from the models and batches that people have."""

import copy
import errno
import gc
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence
from torch.testing import assert_close

import torchpath as tp

pytestmark = pytest.mark.filterwarnings("error")
DRAWS = torch.Generator().manual_seed(0)
TOKENS, LENGTHS = torch.randint(1, 9, (5, 6), generator=DRAWS), torch.tensor([6, 2, 4, 3, 5])
REAL, Y = torch.arange(6) < LENGTHS[:, None], torch.tensor([0, 1, 0, 1, 1])


class Text(nn.Module):
    def __init__(self, padding_idx=None):
        super().__init__()
        self.embed, self.head = nn.Embedding(9, 4, padding_idx), nn.Linear(4, 9)

    def forward(self, input_ids, attention_mask=None):
        return self.head(self.embed(input_ids) + 1)


def pooled(model, tokens, real, how):
    rows = [model.embed(t[r]).detach() + 1 for t, r in zip(tokens, real, strict=True)]
    return torch.stack([{"mean": r.mean(0), "first": r[0], "last": r[-1]}[how] for r in rows])


@pytest.mark.parametrize("how", ["mean", "first", "last"])
@pytest.mark.parametrize("real", [REAL, REAL.flip(1)], ids=["right", "left"])
def test_padding_is_left_out(real, how):
    model, batch = Text(), {"input_ids": TOKENS, "attention_mask": real.long(), "label": Y, "id": Y}
    X, y = tp.gather_features(model, "head", [batch], axes=how)
    assert_close((X, y), (pooled(model, TOKENS, real, how), Y))


@pytest.mark.parametrize("hint", [{"lengths": LENGTHS}, {"mask": REAL}, {"pad_mask": ~REAL}, {}])
def test_other_signs_of_padding(hint):
    model = Text(None if hint else 0)
    X, _ = tp.gather_features(model, "head", [{"input_ids": TOKENS * REAL, "y": Y, **hint}])
    assert_close(X, pooled(model, TOKENS, REAL, "mean"))


def test_a_mask_that_could_mean_either_is_reported():
    with pytest.warns(UserWarning, match="attention_mask"):
        tp.gather_features(
            Text(), "head", [{"input_ids": TOKENS[1:], "mask": REAL[1:], "y": Y[1:]}]
        )


def test_a_language_model_predicts_the_next_token():
    model, labels = Text(), TOKENS.masked_fill(~REAL, -100)
    batch = {"input_ids": TOKENS, "attention_mask": REAL, "labels": labels}
    X, y = tp.gather_features(model, "head", [batch])
    before, after = TOKENS[:, :-1][REAL[:, 1:]], TOKENS[:, 1:][REAL[:, 1:]]
    assert_close((X, y), (model.embed(before).detach() + 1, after))
    with pytest.warns(UserWarning, match="shifts"):
        tp.gather_features(model, "head", [(TOKENS, TOKENS)])
    model.config = SimpleNamespace(is_encoder_decoder=True)
    assert_close(tp.gather_features(model, "head", [batch])[1], TOKENS[REAL])


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rnn, self.drop = nn.GRU(3, 4), nn.Dropout()

    def forward(self, x, lengths=None):
        if lengths is not None:
            return self.rnn(pack_padded_sequence(x, lengths, True, enforce_sorted=False))
        return self.drop(self.rnn(x.transpose(0, 1))[0])


def test_packed_sequences():
    model, x = Recurrent(), torch.randn(5, 6, 3)
    X, _ = tp.gather_features(model, "rnn", [(x, LENGTHS, Y)], source="output", axes="last")
    assert_close(X, model(x, LENGTHS)[1][0].detach())


def test_time_first_is_learnt_from_a_later_batch():
    model, x, y = Recurrent().eval(), torch.randn(7, 5, 3), torch.arange(7)
    batches = [(x[:5], y[:5]), (x[5:], y[5:])]
    assert_close(tp.gather_features(model, "drop", batches), (model(x).mean(0).detach(), y))
    with pytest.raises(tp.InputError, match="time or examples first"):
        tp.gather_features(model, "drop", batches[:1])


def test_nested_tensors():
    parts = [torch.randn(length, 4) for length in LENGTHS]
    batch = torch.nested.nested_tensor(parts, layout=torch.jagged), Y
    X, _ = tp.gather_features(nn.Sequential(nn.Linear(4, 2)), "0", [batch])
    assert_close(X, torch.stack([part.mean(0) for part in parts]))


def test_inside_torchs_transformer():
    encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(4, 2, 8, batch_first=True), 2).eval()
    x = torch.randn(5, 6, 4)
    X, _ = tp.gather_features(encoder, "layers.1", [{"src": x, "src_key_padding_mask": ~REAL}])
    assert_close(X, encoder.layers[0](x, src_key_padding_mask=~REAL)[REAL].detach())
    assert torch.backends.mha.get_fastpath_enabled()


@pytest.mark.parametrize("layer", ["1", "2", "3"])
def test_channels_are_read_from_the_layers_around(layer):
    model = nn.Sequential(nn.Conv2d(1, 4, 3), nn.GELU(), nn.Identity(), nn.Sequential(nn.Tanh()))
    images = torch.randn(5, 1, 6, 6)
    X, _ = tp.gather_features(model, layer, [(images, Y)])
    assert_close(X, model[: int(layer)](images).mean((2, 3)).detach())


def test_ignored_targets():
    model, x = nn.Sequential(nn.Linear(3, 2)), torch.randn(5, 3)
    vars(model[0])["_modules"]["loss"] = nn.CrossEntropyLoss(ignore_index=7)
    X, y = tp.gather_features(
        model, "0", [(x, torch.tensor([0, -100, 1, 7, 1], dtype=torch.int16))]
    )
    assert_close((X, y.tolist()), (x[::2], [0, 1, 1]))


def test_an_extra_column_is_not_taken_for_the_targets():
    with pytest.raises(tp.InputError, match="unpack="):
        tp.gather_features(nn.Sequential(nn.ReLU()), "0", [(torch.randn(5, 3), Y, torch.arange(5))])


def test_the_first_rows_of_sorted_data_are_reported():
    batches = [(torch.randn(20, 3), torch.full((20,), label)) for label in range(3)]
    with pytest.warns(UserWarning, match="sorted"):
        tp.gather_features(nn.Sequential(nn.ReLU()), "0", batches, max_rows=30)


def test_a_layer_that_learns_in_any_mode_is_put_back():
    class Learning(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("seen", torch.zeros(()))
            self.register_buffer("range", torch.zeros(0))
            self.calls, self.outputs = 0, []

        def forward(self, x):
            self.seen += 1
            self.range.resize_(2).copy_(torch.stack(x.aminmax()))
            self.calls += 1
            self.outputs.append(x)
            return x

        def train(self, mode=True):
            warnings.warn("train() was called", stacklevel=1)

    model = nn.Sequential(Learning())
    before = copy.deepcopy(model.state_dict())
    tp.gather_features(model, "0", [torch.randn(5, 3)])
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert (model[0].calls, model[0].outputs, model[0].training) == (0, [], True)


def test_an_accelerators_stream_is_set_only_if_it_moved(monkeypatch):
    class Accelerator:
        state, sets = 0, 0

        def get_rng_state(self):
            return torch.tensor(self.state)

        def set_rng_state(self, state):
            self.state, self.sets = int(state), self.sets + 1

    monkeypatch.setattr("torchpath.networks.streams._accelerator", lambda: device)
    device, model = Accelerator(), nn.Sequential(nn.ReLU())
    tp.gather_features(model, "0", [torch.randn(5, 3)])
    assert device.sets == 0
    model.register_forward_hook(lambda *_: setattr(device, "state", 5))
    tp.gather_features(model, "0", [torch.randn(5, 3)])
    assert (device.state, device.sets) == (0, 1)


def test_rows_of_float16_are_gathered_under_autocast():
    x = torch.randn(8, 3).half()
    rows = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, torch.arange(8)), 3)
    with torch.autocast("cpu", torch.bfloat16):
        found, _ = tp.gather_features(nn.Sequential(nn.Linear(3, 2)), "0", rows)
    assert torch.equal(found, x)


def test_no_tensor_outlives_its_batch_on_the_way_to_a_file(tmp_path):
    def batches():
        for number in range(40):
            if number in (9, 39):
                counts.append(sum(type(held) is torch.Tensor for held in gc.get_objects()))
            yield torch.full((4, 3), float(number)), torch.arange(4) + 4 * number

    counts, net = [], nn.Sequential(nn.Linear(3, 2))
    X, y = tp.gather_features(net, "0", batches(), file=tmp_path / "X.npy")
    assert torch.equal(y, torch.arange(160)) and torch.equal(X[:, 0], (y // 4).float())
    assert counts[1] <= counts[0]


def test_a_file_that_is_larger_than_memory_is_mapped_too(tmp_path, monkeypatch):
    def short_of_memory(file, mmap_mode):
        if mmap_mode == "c":
            raise OSError(errno.ENOMEM, "Cannot allocate memory")
        return load(file, mmap_mode=mmap_mode)

    load, x = np.load, torch.randn(4, 3)
    monkeypatch.setattr(np, "load", short_of_memory)
    X, _ = tp.gather_features(nn.Sequential(nn.Linear(3, 2)), "0", [x], file=tmp_path / "X.npy")
    assert torch.equal(X.mul_(2), 2 * x)
