"""Permutation-invariant statistics of a catalogue of objects.

For independent objects, the score is a sum over the objects of some smooth function. A Gaussian mixture partitions
their space into soft cells, and the moments up to second order within each cell approximate any such function.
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
from torchdelfi.features.row_order import are_events
from torchdelfi.stats.coordinates import soft_logarithm
from torchdelfi.stats.linalg import log_diagonal
from torchdelfi.stats.mixture import EM, Mixture
from torchdelfi.stats.regression import with_constant

MOST_EXAMINED = 2000  # objects of each example catalogue: plenty to place the cells
_MOST_CELLS = 5  # mixture components; more would add features faster than information
_MOST_FEATURES = 150  # for one set of columns; a thousand simulations can still fit weights for so many
_OBJECTS_A_MOMENT = 4  # in a typical catalogue; with fewer, a cell is often empty and its moments far from Gaussian
_SMALLEST_CELL = 1e-3  # the variance floor in standardised units, so that a column of flags has cells of some width
_DEPENDENT = 1e-5  # the p-value below which two columns count as related
_HEAVY_TAILS = 8.0  # the ratio of range to central 80% above which a column gets an asinh; a Gaussian's is about 3
SPARE = 1.5  # the capacity of the sample of objects, as a multiple of the longest example catalogue
_SLICE = 8192  # objects whose products stay in the processor's cache


@storable("catalogue_cells")
@dataclass(frozen=True, eq=False)
class Cells:
    """A Gaussian mixture over a set of mutually dependent columns. Its components are the soft cells."""

    columns: tuple[int, ...]
    mixture: Mixture

    def moments(self, catalogues: Sequence[Tensor]) -> Tensor:
        """Return the moments within each cell for standardised catalogues (objects, columns), one row for each.

        They are the means over the objects of the cell's responsibility times (1, z, z zᵀ), where z is the whitened
        offset from the cell's centre. Each catalogue is summed alone, so its rounding errors do not depend on the
        others.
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


@storable("column_scaling")
@dataclass(frozen=True, eq=False)
class ColumnScaling:
    """A transform that standardises the columns of a table.

    Attributes:
        origin, knee: a column whose knee is positive is transformed to asinh((value - origin) / knee).
        centre, scale: the mean and the standard deviation of the transformed columns.
    """

    origin: Tensor
    knee: Tensor
    centre: Tensor
    scale: Tensor

    @classmethod
    def of(cls, table: np.ndarray, takes_logarithms: bool = False) -> "ColumnScaling":
        """Fit the transform to a table (objects, columns). With `takes_logarithms`, every positive column gets one."""
        origin, knee = np.array([_choose_asinh(column, takes_logarithms) for column in table.T]).T
        values = _apply_asinh(table, origin, knee)
        scale = np.where(np.ptp(values, axis=0) > 0, values.std(0), 1.0)
        return cls(*(torch.from_numpy(array.copy()) for array in (origin, knee, values.mean(0), scale)))

    def __call__(self, table: np.ndarray) -> Tensor:
        """Return a table with its columns transformed and standardised, on the CPU."""
        origin, knee, centre, scale = (tensor.cpu().numpy() for tensor in vars(self).values())
        return torch.from_numpy((_apply_asinh(table, origin, knee) - centre) / scale)


@storable("catalogue")
@dataclass(frozen=True, eq=False)
class Objects:
    """The reader of a catalogue: its count, its moments in each cell, and each column's extremes.

    The extremes are informative about a hard edge of the distribution.

    Attributes:
        origin, knee, centre, scale: the fields of a `ColumnScaling`.
        names: of the columns that are read.
        cells: a mixture for each set of dependent columns.
        sampled: the most objects that are kept as elements.
        time: the column by which the objects are sorted, if they are events.
        columns: the columns of the table that are read, or None for all.
        is_unordered: whether the order of the rows was found to tell nothing.
    """

    origin: Tensor
    knee: Tensor
    centre: Tensor
    scale: Tensor
    names: tuple[str, ...]
    cells: tuple[Cells, ...] = ()
    sampled: int = 0
    time: int | None = None
    columns: tuple[int, ...] | None = None
    is_unordered: bool = False
    kind = "a catalogue"

    @classmethod
    def of(
        cls, examples: Sequence[np.ndarray], names: Sequence[object] | None, columns: tuple[int, ...] | None = None
    ) -> "Objects":
        """Fit the transforms of the columns, and the cells, to some example catalogues.

        Args:
            examples: each of shape (objects,) or (objects, columns).
            names: of all the columns, if they have any.
            columns: the columns to read, or None for all.
        """
        if columns is not None:
            own = [names[column] if names else f"column {column}" for column in columns]
            return replace(cls.of([example[:, columns] for example in examples], own), columns=columns)
        tables = [as_table(example[:: 1 + len(example) // MOST_EXAMINED]) for example in examples]
        pooled = np.concatenate(tables)
        pooled = pooled if len(pooled) else np.zeros((1, pooled.shape[1]))
        labels = names if names and len(names) == pooled.shape[1] else [f"column {i}" for i in range(pooled.shape[1])]
        scaling = ColumnScaling.of(pooled)
        plain = cls(scaling.origin, scaling.knee, scaling.centre, scaling.scale, tuple(map(str, labels)))
        points, usual = plain._standard(pooled), float(np.median([len(example) for example in examples]))
        cells = tuple(_fit_cells(points, columns, usual) for columns in _related_columns(tables, pooled))
        sampled = min(math.ceil(SPARE * max(map(len, examples))), MOST_ELEMENTS // max(1, pooled.shape[1]))
        time = time_column(tables)
        time = time if time is not None and are_events(list(map(as_table, examples)), time) else None
        return replace(plain, cells=cells, sampled=sampled, time=time, is_unordered=time is None)

    def arrangement(self, values: Sequence[np.ndarray]) -> Arrangement | None:
        """Return the arrangement of the sample of objects among the features, or None if no sample is kept."""
        columns = 1 + torch.arange(len(self.names) * self.sampled, device=CPU)
        is_whole = max(map(len, values)) <= self.sampled
        return Arrangement(columns.view(-1, self.sampled), is_whole, 0, self.time) if len(columns) else None

    def _sample(self, table: np.ndarray, standard: Tensor) -> np.ndarray:
        """Return the number of sampled objects, followed by their columns padded with zeros.

        The sample is the first events, or else a stratified sample that does not depend on the order of the objects.
        """
        count, kept = min(len(table), self.sampled), np.zeros((len(self.names), self.sampled))
        if self.time is None:
            rows = stratified(standard.numpy(), self.sampled)
        else:
            rows = table[:, self.time].argsort(kind="stable")[:count]
        kept[:, :count] = table[rows].T
        return np.append(count, kept)

    def _standard(self, table: np.ndarray) -> Tensor:
        """Return a table with its columns transformed and standardised."""
        return ColumnScaling(self.origin, self.knee, self.centre, self.scale)(table)

    def __call__(self, values: Sequence[np.ndarray]) -> NamedFeatures:
        values = values if self.columns is None else [catalogue[:, self.columns] for catalogue in values]
        catalogues = [self._standard(as_table(catalogue)) for catalogue in values]
        groups = {SAMPLE: np.stack(list(map(self._sample, map(as_table, values), catalogues)))} if self.sampled else {}
        groups["the number of its objects"] = np.array([[math.log1p(len(objects))] for objects in catalogues])
        for cells in self.cells:
            names, count = ", ".join(self.names[column] for column in cells.columns), len(cells.mixture.means)
            words = f"moments of ({names}) in {count} Gaussian cell(s)"
            groups[words] = to_device(cells, CPU).moments(catalogues).numpy()
        return groups | {"the extremes of its columns": np.stack([_extremes(objects) for objects in catalogues])}


def _extremes(objects: Tensor) -> np.ndarray:
    """Return the minimum and then the maximum of each column, or zeros for an empty catalogue."""
    ends = objects.T.contiguous().aminmax(dim=1) if len(objects) else [objects.sum(0)] * 2
    return torch.cat(tuple(ends)).numpy()


def stratified(standard: np.ndarray, most: int) -> np.ndarray:
    """Return the indices of an even sample of a standardised table's rows, which does not depend on their order."""
    count = min(len(standard), most)
    return standard.sum(1).argsort()[(2 * np.arange(count) + 1) * len(standard) // max(1, 2 * count)]


def as_table(objects: np.ndarray) -> np.ndarray:
    """Return a catalogue as a real matrix (objects, columns). Imaginary parts become further columns."""
    table = objects.reshape(len(objects), math.prod(objects.shape[1:]))
    return np.column_stack([table.real, table.imag]) if table.dtype.kind == "c" else table.astype(float, copy=False)


def _choose_asinh(column: np.ndarray, takes_logarithms: bool) -> tuple[float, float]:
    """Return the origin and the knee of a column's asinh transform. A knee of zero means no transform.

    The transform acts as a logarithm on a skewed positive column, and shortens the tails of a heavy-tailed one.
    """
    least, low, middle, high, most = np.quantile(column, [0, 0.1, 0.5, 0.9, 1])
    if least > 0 and (takes_logarithms or (high > low and abs(stats.skew(np.log(column))) < stats.skew(column) - 0.5)):
        return 0.0, least / 10
    return (middle, high - low) if most - least > _HEAVY_TAILS * (high - low) else (0.0, 0.0)


def _apply_asinh(table: np.ndarray, origin: np.ndarray, knee: np.ndarray) -> np.ndarray:
    """Apply the asinh transform. Only columns with a positive knee are computed, as there may be millions of values."""
    if not (wide := knee > 0).any():
        return table
    values = table.copy()
    values[:, wide] = soft_logarithm(torch.from_numpy(table[:, wide] - origin[wide]), torch.from_numpy(knee[wide]))
    return values


def _related_columns(tables: list[np.ndarray], pooled: np.ndarray) -> list[tuple[int, ...]]:
    """Partition the columns into sets that are mutually independent within a catalogue, and drop constant sets.

    Dependence is tested by the correlations of functions of the normal scores. Each set gets its own mixture, so that
    uninformative columns cost few features.
    """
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


def _fit_cells(points: Tensor, columns: tuple[int, ...], usual_length: float) -> Cells:
    """Fit a Gaussian mixture to some columns, with as many components as a catalogue of `usual_length` supports."""
    moments = (len(columns) + 1) * (len(columns) + 2) // 2
    count = max(1, min(_MOST_CELLS, _MOST_FEATURES // moments, int(usual_length / (_OBJECTS_A_MOMENT * moments))))
    em = EM(points[:: 1 + len(points) // 9000, columns], floor=_SMALLEST_CELL, shrinkage=moments)
    return Cells(columns, em.fit(em.start(count, Random(0, CPU)), steps=40))
