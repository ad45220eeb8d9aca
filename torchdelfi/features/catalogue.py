"""Statistics of objects whose order means nothing.

The score of independent objects is a sum over them of some smooth function. A Gaussian mixture cuts the objects' space
into soft cells, and the moments up to the second within each cell can stand in for any such function.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import stats
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable, to_device
from torchdelfi.core.tensors import CPU
from torchdelfi.features.arrangement import MOST_ELEMENTS, Arrangement, time_column
from torchdelfi.features.one_point import normal_scores
from torchdelfi.features.protocol import SAMPLE, NamedFeatures
from torchdelfi.stats.coordinates import soft_logarithm
from torchdelfi.stats.linalg import log_diagonal
from torchdelfi.stats.mixture import EM, Mixture
from torchdelfi.stats.regression import with_constant

_MOST_EXAMINED = 2000  # objects of each example catalogue: plenty to place the cells
_MOST_CELLS = 5  # more add features faster than information
_MOST_FEATURES = 150  # for one set of columns, which a thousand simulations can still weigh
_OBJECTS_A_MOMENT = 4  # of a usual catalogue; with fewer, a cell is often empty and its moments are far from Gaussian
_SMALLEST_CELL = 1e-3  # as a variance in standard units, so that a column of flags has cells of some width
_DEPENDENT = 1e-5  # the p-value below which two columns count as related
_HEAVY_TAILS = 8.0  # a column whose range is so many times its central 80% is compressed; a Gaussian's is about 3
_SPARE = 1.5  # the sample has room for so many times the longest of the first catalogues
_SLICE = 8192  # objects whose products stay in the processor's cache


@storable("catalogue_cells")
@dataclass(frozen=True, eq=False)
class Cells:
    """A mixture over some columns that depend on each other."""

    columns: tuple[int, ...]
    mixture: Mixture

    def moments(self, catalogues: Sequence[Tensor]) -> Tensor:
        """A row for each: the mean over its objects of each cell's share of them times (1, z, z zᵀ).

        Here z is from the cell's centre. Each catalogue is summed alone, so its rounding owes nothing to the others.
        """
        mixture, size = self.mixture, len(self.columns) + 1
        centring = mixture.means.new_zeros(len(mixture.means), size, size)
        centring[:, 0, 0], centring[:, 1:, 1:] = 1.0, mixture.whiten
        centring[:, 1:, :1] = -mixture.whiten @ mixture.means[..., None]
        heights = (mixture.log_weights + log_diagonal(mixture.whiten))[:, None]
        sums = centring.new_zeros(len(catalogues), *centring.shape)
        for total, objects in zip(sums, catalogues, strict=True):
            for points in objects.split(_SLICE):
                lifted = (centring.flatten(0, 1) @ with_constant(points[:, self.columns]).T).unflatten(0, (-1, size))
                shares = torch.add(heights, lifted.square().sum(1), alpha=-0.5).softmax(0)
                total.baddbmm_(shares[:, None] * lifted, lifted.mT, alpha=1 / max(1, len(objects)))
        return sums[:, :, *torch.tril_indices(size, size, device=CPU)].flatten(1)


@storable("catalogue")
@dataclass(frozen=True, eq=False)
class Objects:
    """The count, the moments in each cell, and the extremes of each column, which tell of a hard edge."""

    origin: Tensor
    knee: Tensor  # where it is positive, a column is taken as asinh((value - origin) / knee)
    centre: Tensor
    scale: Tensor
    names: tuple[str, ...]
    cells: tuple[Cells, ...] = ()
    sampled: int = 0  # the most objects that are kept as elements
    time: int | None = None  # the column by which they are sorted, if they are events
    columns: tuple[int, ...] | None = None  # of the table, those that are read, if not all
    kind = "a catalogue"

    @classmethod
    def of(
        cls, examples: Sequence[np.ndarray], names: Sequence[object] | None, columns: tuple[int, ...] | None = None
    ) -> "Objects":
        if columns is not None:
            own = [names[column] if names else f"column {column}" for column in columns]
            return replace(cls.of([example[:, columns] for example in examples], own), columns=columns)
        tables = [_table(example[:: 1 + len(example) // _MOST_EXAMINED]) for example in examples]
        pooled = np.concatenate(tables)
        pooled = pooled if len(pooled) else np.zeros((1, pooled.shape[1]))
        origin, knee = np.array([_compression(column) for column in pooled.T]).T
        values = _compressed(pooled, origin, knee)
        scale = np.where(np.ptp(values, axis=0) > 0, values.std(0), 1.0)
        labels = names if names and len(names) == pooled.shape[1] else [f"column {i}" for i in range(pooled.shape[1])]
        tensors = [torch.from_numpy(array.copy()) for array in (origin, knee, values.mean(0), scale)]
        plain = cls(tensors[0], tensors[1], tensors[2], tensors[3], tuple(map(str, labels)))
        points, usual = plain._standard(pooled), float(np.median([len(example) for example in examples]))
        cells = tuple(_cells(points, columns, usual) for columns in _related_columns(tables, pooled))
        sampled = min(math.ceil(_SPARE * max(map(len, examples))), MOST_ELEMENTS // max(1, pooled.shape[1]))
        return replace(plain, cells=cells, sampled=sampled, time=time_column(tables))

    def arrangement(self, values: Sequence[np.ndarray]) -> Arrangement | None:
        columns = 1 + torch.arange(len(self.names) * self.sampled, device=CPU)
        is_whole = max(map(len, values)) <= self.sampled
        return Arrangement(columns.view(-1, self.sampled), is_whole, 0, self.time) if len(columns) else None

    def _sample(self, table: np.ndarray, standard: Tensor) -> np.ndarray:
        """How many objects are kept, and their columns: the first events, or a stratified sample that ignores order."""
        count, kept = min(len(table), self.sampled), np.zeros((len(self.names), self.sampled))
        if self.time is None:
            rows = standard.numpy().sum(1).argsort()[(2 * np.arange(count) + 1) * len(table) // max(1, 2 * count)]
        else:
            rows = table[:, self.time].argsort(kind="stable")[:count]
        kept[:, :count] = table[rows].T
        return np.append(count, kept)

    def _standard(self, table: np.ndarray) -> Tensor:
        origin, knee, centre, scale = (
            tensor.cpu().numpy() for tensor in (self.origin, self.knee, self.centre, self.scale)
        )
        return torch.from_numpy((_compressed(table, origin, knee) - centre) / scale)

    def __call__(self, values: Sequence[np.ndarray]) -> NamedFeatures:
        values = values if self.columns is None else [catalogue[:, self.columns] for catalogue in values]
        catalogues = [self._standard(_table(catalogue)) for catalogue in values]
        groups = {SAMPLE: np.stack(list(map(self._sample, map(_table, values), catalogues)))} if self.sampled else {}
        groups["the number of its objects"] = np.array([[math.log1p(len(objects))] for objects in catalogues])
        for cells in self.cells:
            names, count = ", ".join(self.names[column] for column in cells.columns), len(cells.mixture.means)
            words = f"moments of ({names}) in {count} Gaussian cell(s)"
            groups[words] = to_device(cells, CPU).moments(catalogues).numpy()
        return groups | {"the extremes of its columns": np.stack([_extremes(objects) for objects in catalogues])}


def _extremes(objects: Tensor) -> np.ndarray:
    ends = objects.T.contiguous().aminmax(dim=1) if len(objects) else [objects.sum(0)] * 2
    return torch.cat(tuple(ends)).numpy()


def _table(objects: np.ndarray) -> np.ndarray:
    table = objects.reshape(len(objects), math.prod(objects.shape[1:]))
    return np.column_stack([table.real, table.imag]) if table.dtype.kind == "c" else table.astype(float, copy=False)


def _compression(column: np.ndarray) -> tuple[float, float]:
    """The origin and knee of a logarithm for a skewed positive column, or of an asinh for heavy tails; else zeros."""
    least, low, middle, high, most = np.quantile(column, [0, 0.1, 0.5, 0.9, 1])
    if (
        least > 0
        and abs(stats.skew(np.log(column)) if high > low else 0) < (stats.skew(column) if high > low else 0) - 0.5
    ):
        return 0.0, least / 10
    return (middle, high - low) if most - least > _HEAVY_TAILS * (high - low) else (0.0, 0.0)


def _compressed(table: np.ndarray, origin: np.ndarray, knee: np.ndarray) -> np.ndarray:
    """Only the columns that need it, as a catalogue may have millions of values."""
    if not (wide := knee > 0).any():
        return table
    values = table.copy()
    values[:, wide] = soft_logarithm(torch.from_numpy(table[:, wide] - origin[wide]), torch.from_numpy(knee[wide]))
    return values


def _related_columns(tables: list[np.ndarray], pooled: np.ndarray) -> list[tuple[int, ...]]:
    """Sets of columns that are independent of each other within a catalogue, so that idle ones cost few features."""
    count, correlations = pooled.shape[1], []
    for table in tables:
        if len(table) >= 8:
            scores = normal_scores(table.T)
            terms = np.concatenate([scores, np.square(scores), np.cos(2 * scores)])
            terms = terms - terms.mean(1, keepdims=True)
            terms /= np.linalg.norm(terms, axis=1, keepdims=True) + 1e-12
            correlations.append(math.sqrt(len(table) - 1) * terms @ terms.T)
    if len(correlations) < len(tables) / 2:  # too few objects to tell
        return [tuple(range(count))]
    z = np.stack(correlations)
    # A correlation may be the same in every catalogue, or change its sign with the parameters.
    steady, varying = stats.chi2.sf(z.sum(0) ** 2 / len(z), 1), stats.chi2.sf(np.square(z).sum(0), len(z))
    related = (np.minimum(steady, varying) < _DEPENDENT).reshape(3, count, 3, count).any((0, 2))
    groups, group = connected_components(related)
    sets = [tuple(np.flatnonzero(group == number).tolist()) for number in range(groups)]
    return [columns for columns in sets if np.ptp(pooled[:, columns], axis=0).any()]


def _cells(points: Tensor, columns: tuple[int, ...], usual_length: float) -> Cells:
    moments = (len(columns) + 1) * (len(columns) + 2) // 2
    count = max(1, min(_MOST_CELLS, _MOST_FEATURES // moments, int(usual_length / (_OBJECTS_A_MOMENT * moments))))
    em = EM(points[:: 1 + len(points) // 9000, columns], floor=_SMALLEST_CELL, shrinkage=moments)
    return Cells(columns, em.fit(em.start(count, Random(0, CPU)), steps=40))
