"""The columns that identify the rows of a table, by which an observation is put into the simulations' order."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from torchdelfi.core.arrays import as_numpy
from torchdelfi.core.state import storable


@storable("row_keys")
@dataclass(frozen=True, repr=False)
class RowKeys:
    """The columns of a table that are the same in every simulation. They are held as bytes, which compare at once.

    Attributes:
        columns: their indices.
        doubles: their values, of shape (rows, columns).
    """

    columns: tuple[int, ...]
    doubles: bytes

    @classmethod
    def of(cls, tables: np.ndarray) -> "RowKeys | None":
        """Find them in tables (simulations, rows, columns). Return None if no such column varies by row."""
        columns = np.flatnonzero((tables == tables[0]).all((0, 1)) & (tables[0] != tables[0, 0]).any(0))
        return cls.restore(tuple(columns.tolist()), tables[0][:, columns]) if len(columns) else None

    @classmethod
    def restore(cls, columns: tuple[int, ...], values: Any) -> "RowKeys":
        return cls(columns, as_numpy(values).astype("<f8").tobytes())

    def stored(self) -> dict[str, Any]:
        return {"columns": self.columns, "values": self.values.copy()}

    def __getstate__(self) -> dict[str, Any]:
        return {"columns": self.columns, "doubles": self.doubles}

    @cached_property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.doubles, "<f8").reshape(-1, len(self.columns))

    def aligned(self, table: np.ndarray) -> np.ndarray:
        """Return a table with its rows in the simulations' order, or as it is if it has other rows.

        Each row goes to the nearest keys, as a file may have rounded them. Rows with equal keys keep their order.
        """
        from scipy.spatial import KDTree  # which `tell` can then do without

        keys, scale = table[:, self.columns], self.values.std(0)
        if np.array_equal(keys, self.values) or not np.isfinite(keys).all():
            return table
        distinct, wanted = np.unique(self.values, axis=0, return_inverse=True)
        found = KDTree(distinct / scale).query(keys / scale)[1]
        if not np.array_equal(np.sort(found), np.sort(wanted)):
            return table
        return table[found.argsort(kind="stable")[wanted.argsort(kind="stable").argsort()]]
