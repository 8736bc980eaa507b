"""Run tests that were written with arrays on any device: `pytest --device NAME`.

Every loss puts its data on the device, and every Trainer its network. The library is held to the
device's rules. A test's own arithmetic is not, so it can compare results with arrays on the host.
"""

import sys
import traceback
from contextlib import contextmanager
from pathlib import Path

import pytest
import torch
import torch.utils._pytree as pytree
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.overrides import TorchFunctionMode

import torchpath
from torchpath import inputs

STAND_IN = "second"
STAND_IN_TORCH = "2.13"
TESTS = str(Path(__file__).parent)
LIBRARY = str(Path(torchpath.__file__).parent)
EXAMPLES = str(Path(__file__).parents[1] / "examples")


def resolve(name):
    """The device of this name. The stand-in is set up when it is first asked for."""
    if name == STAND_IN:
        from second_device import DEVICE

        return DEVICE
    return torch.empty(0, device=name).device


def _called_by_a_test():
    """Whether the innermost code of this project on the stack is a test's."""
    frame = sys._getframe()
    while frame := frame.f_back:
        file = frame.f_code.co_filename
        passes_on = frame.f_code.co_name == "__torch_function__"
        if not passes_on and file.startswith((TESTS, LIBRARY, EXAMPLES)):
            return not file.startswith(LIBRARY) or _is_exported_module(frame)
    return False


def _test_is_building():
    """Whether a test has called a loss's or a batch's constructor itself."""
    codes = [frame.f_code for frame, _ in traceback.walk_stack(sys._getframe())]
    outermost = [code for code in codes if code.co_filename.startswith(LIBRARY)][-1]
    return outermost.co_name in ("__init__", "from_covariance")


def _is_exported_module(frame):
    """A test may call an exported module on rows from the host, as it calls any other."""
    return frame.f_code.co_filename == str(Path(LIBRARY) / "modules.py")


class _LenientWithTests(TorchFunctionMode):
    def __init__(self, device):
        super().__init__()
        self.device = device

    def __torch_function__(self, function, types, args=(), kwargs=None):
        try:
            return function(*args, **kwargs or {})
        except (RuntimeError, TypeError) as error:
            if "device" not in str(error) or not _called_by_a_test():
                raise
        leaves = getattr(function, "__name__", "") in ("numpy", "__array__", "__getitem__")
        place = "cpu" if leaves else self.device
        args, kwargs = pytree.tree_map_only(torch.Tensor, lambda t: t.to(place), (args, kwargs))
        return function(*args, **kwargs or {})


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_options(device):
    """The arguments that put a Trainer on a device."""
    if device.type != STAND_IN:
        return {"accelerator": device.type, "devices": 1}
    return {"accelerator": "auto", "strategy": SingleDeviceStrategy(device, _Accelerator())}


@contextmanager
def placed(device):
    """Within it, data from the host go to the device when a loss or a batch is built."""
    import networks

    common_device = inputs.common_device
    compare = torch.testing._comparison.TensorLikePair.__init__

    def on_device(**arguments):
        if not _test_is_building():
            return common_device(**arguments)
        places = {v.device for v in arguments.values() if isinstance(v, torch.Tensor)}
        return device if places <= {device, torch.device("cpu")} else common_device(**arguments)

    def across_devices(self, *args, **options):
        compare(self, *args, **options | {"check_device": False})

    with pytest.MonkeyPatch.context() as patch, _LenientWithTests(device):
        patch.setattr(inputs, "common_device", on_device)
        patch.setattr(inputs.arrays, "common_device", on_device)
        patch.setattr(torch.testing._comparison.TensorLikePair, "__init__", across_devices)
        patch.setattr(networks, "placement", lambda: trainer_options(device))
        yield
