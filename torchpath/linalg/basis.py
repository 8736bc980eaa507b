"""A square submatrix of a design and its inverse, updated as rows and columns are swapped."""

from __future__ import annotations

import torch
from torch import Tensor

from .designs import Design


class Basis:
    """X[rows, columns]. Row slot s of the matrix goes with column s of `inverse`.

    `features` is X[:, columns]ᵀ and `observations` is X[rows], so memory is linear in each size.
    """

    def __init__(self, design: Design, rows: int, scale: Tensor) -> None:
        self.design = design
        self.scale = scale
        self.rows: list[int] = []
        self.columns: list[int] = []
        self.row_index = torch.zeros(0, dtype=torch.long, device=scale.device)
        self.column_index = self.row_index.clone()
        self.inverse = scale.new_zeros(0, 0)
        self.features = scale.new_zeros(0, rows)
        self.observations = scale.new_zeros(0, len(scale))

    @property
    def matrix(self) -> Tensor:
        return self.observations[:, self.column_index]

    def open(self, column: int) -> None:
        """Add a column, and a last slot whose equation holds its coefficient fixed."""
        border = -self.inverse @ self.observations[:, column]
        self.inverse = torch.nn.functional.pad(self.inverse, (0, 1, 0, 1))
        self.inverse[:-1, -1], self.inverse[-1, -1] = border, 1.0
        index = self.column_index.new_tensor([column])
        self.columns.append(column)
        self.rows.append(-1)
        self.column_index = torch.cat([self.column_index, index])
        self.row_index = torch.nn.functional.pad(self.row_index, (0, 1))
        self.features = torch.cat([self.features, self.design.columns(index)])
        self.observations = torch.nn.functional.pad(self.observations, (0, 0, 0, 1))

    def replace(self, slot: int, row: int) -> None:
        """Put a row of X in a slot."""
        self.rows[slot], self.row_index[slot] = row, row
        self.observations[slot] = self.design.tile(slice(row, row + 1))[:, 0]
        self._pivot(slot, self.features[:, row] @ self.inverse)

    def close(self, slot: int, column: int) -> None:
        """Remove a slot together with a column."""
        place = self.columns.index(column)
        self._pivot(slot, self.inverse[place].clone())
        del self.rows[slot], self.columns[place]
        self.inverse = _without(_without(self.inverse, place).T, slot).T
        self.features = _without(self.features, place)
        self.column_index = _without(self.column_index, place)
        self.observations = _without(self.observations, slot)
        self.row_index = _without(self.row_index, slot)

    def _pivot(self, slot: int, coordinates: Tensor) -> None:
        """Sherman and Morrison's update, for a new row with these coordinates in the old rows."""
        column = self.inverse[:, slot] / coordinates[slot]
        self.inverse.addr_(column, coordinates, alpha=-1)
        self.inverse[:, slot] = column

    def refactor(self) -> None:
        """Invert afresh, which sheds the rounding that updates build up."""
        scale = self.scale[self.column_index]
        self.inverse = torch.linalg.inv_ex(self.matrix / scale).inverse / scale[:, None]


def _without(tensor: Tensor, i: int) -> Tensor:
    return torch.cat([tensor[:i], tensor[i + 1 :]])
