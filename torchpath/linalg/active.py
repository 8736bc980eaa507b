"""A set of coordinates, in whichever form its user needs."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import torch
from torch import Tensor


class ActiveSet:
    """An immutable set of coordinates: a mask and an index on the device, and a mask on the host.

    A caller that knows the `host` mask already spares a wait for the device.
    """

    def __init__(self, mask: Tensor, host: np.ndarray | None = None) -> None:
        self.mask = mask
        if host is not None:
            self.host = host

    @cached_property
    def host(self) -> np.ndarray:
        return self.mask.cpu().numpy()

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.host))

    @cached_property
    def index(self) -> Tensor:
        return torch.nonzero_static(self.mask, size=self.count).view(-1)

    def since(self, other: ActiveSet) -> tuple[list[int], list[int]]:
        """The coordinates that have left `other`, and those that have entered."""
        changed = (self.host != other.host).nonzero()[0]
        entered = self.host[changed]
        return changed[~entered].tolist(), changed[entered].tolist()

    def toggled(self, j: int) -> ActiveSet:
        """This set with coordinate `j` added or removed."""
        mask = self.mask.clone()
        host = self.host.copy()
        mask[j] = host[j] = not host[j]
        return ActiveSet(mask, host)


def upload(index: list[int], like: Tensor) -> Tensor:
    """An index on the device of `like`, sent without waiting for the work that is queued there."""
    return torch.from_numpy(np.array(index, dtype=np.int64)).to(like.device, non_blocking=True)
