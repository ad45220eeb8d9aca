"""Permutation-invariant statistics of a catalogue with known columns, such as redshifts and error bars.

A measured column often varies far more with the known ones than by its noise, as a magnitude does with redshift. That
trend is fitted to the first simulations and subtracted. The statistics are those of a regression of what is left, as in
indirect inference (Gourieroux, Monfort and Renault 1993), and each object's known columns are only its context.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.state import storable, to_device
from torchdelfi.core.tensors import CPU
from torchdelfi.features.arrangement import MOST_ELEMENTS, Arrangement
from torchdelfi.features.catalogue import MOST_EXAMINED, SPARE, ColumnScaling, Objects, as_table, stratified
from torchdelfi.features.marginals import Marginals
from torchdelfi.features.protocol import SAMPLE, NamedFeatures
from torchdelfi.features.row_order import neighbours_correlate
from torchdelfi.stats.additive import AdditiveModel
from torchdelfi.stats.linalg import cholesky, identity

_PIECES = 10  # of the trend's splines at most
_ROWS_A_TERM = 40  # the objects that each of their terms needs
_SCALE_PIECES = 3  # the scale only weights the objects, so it may be rough
_MOST_SAMPLED = 3 * MOST_ELEMENTS  # values in the sample of objects, with their known columns


@storable("detrended_objects")
@dataclass(frozen=True, eq=False)
class DetrendedObjects:
    """The reader of a catalogue whose objects are independent, given their known columns.

    Attributes:
        known, measured: the indices of those columns.
        names: of the known columns.
        of_known, of_measured: standardise those columns.
        ranks: maps the standardised known columns to normal scores.
        location, log_scale: of the standardised measured columns, given the known ones.
        objects: reads the residuals, in units of their scale.
        sampled: the most objects that are kept as elements.
        degree: of the polynomials in a known column with which a catalogue's residuals are correlated.
        most_mixed: the most measured columns whose mixed third moments are taken; five have 35.
    """

    known: tuple[int, ...]
    measured: tuple[int, ...]
    names: tuple[str, ...]
    of_known: ColumnScaling
    of_measured: ColumnScaling
    ranks: Marginals
    location: AdditiveModel
    log_scale: AdditiveModel
    objects: Objects
    sampled: int
    degree: int = 3
    most_mixed: int = 5
    kind = "a catalogue"
    is_unordered = True

    @classmethod
    def of(
        cls, examples: Sequence[np.ndarray], names: Sequence[str], known: tuple[int, ...], measured: tuple[int, ...]
    ) -> "DetrendedObjects":
        """Fit the trend to some example catalogues, each of shape (objects, columns), whose columns have `names`."""
        tables = [as_table(example[:: 1 + len(example) // MOST_EXAMINED]) for example in examples if len(example)]
        pooled, lengths = np.concatenate(tables), list(map(len, tables))
        of_known, of_measured = ColumnScaling.of(pooled[:, known], True), ColumnScaling.of(pooled[:, measured])
        x, y = of_known(pooled[:, known]), of_measured(pooled[:, measured])
        pieces = min(_PIECES, max(1, len(x) // (_ROWS_A_TERM * len(known))))
        location = AdditiveModel.of(x, y, pieces)
        residuals = (y - location(x)).split(lengths)
        # The parameters shift a whole catalogue, which is no part of an object's noise.
        sizes = torch.cat([own - own.mean(0) * (len(own) > 1) for own in residuals]).abs()
        floor = 0.1 * sizes.mean(0) + 1e-12  # an error near zero says little of the scale
        log_scale = AdditiveModel.of(x, (sizes + floor).log(), min(pieces, _SCALE_PIECES))
        scaled = (torch.cat(residuals) / log_scale(x).exp()).split(lengths)
        objects = Objects.of([own.numpy() for own in scaled], [names[column] for column in measured])
        longest = max(map(len, examples))
        wanted = longest if min(map(len, examples)) == longest else math.ceil(SPARE * longest)
        return cls(
            known,
            measured,
            tuple(names[column] for column in known),
            of_known,
            of_measured,
            Marginals.of(list(x.T.sort().values), keeps_lines=[False] * len(known)),
            location,
            log_scale,
            replace(objects, sampled=0),
            min(wanted, MOST_ELEMENTS // len(measured), _MOST_SAMPLED // (len(known) + len(measured))),
        )

    def _residuals(self, catalogue: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the standardised known columns, and the measured ones less their trend, with a row for each object."""
        table = as_table(catalogue)
        x = self.of_known(table[:, self.known])
        return x, self.of_measured(table[:, self.measured]) - self.location(x)

    def misses_order(self, examples: Sequence[np.ndarray]) -> bool:
        """Test whether neighbouring rows of the examples are correlated even when their known columns are given."""
        x, residuals = zip(*([each.numpy() for each in self._residuals(one)] for one in examples), strict=True)
        return neighbours_correlate(residuals, x)

    def arrangement(self, values: Sequence[np.ndarray]) -> Arrangement:
        """Return the arrangement of the sample of objects among the features. The known columns come first."""
        columns = 1 + torch.arange((len(self.known) + len(self.measured)) * self.sampled, device=CPU)
        is_whole = max(map(len, values)) <= self.sampled
        return Arrangement(columns.view(-1, self.sampled), is_whole, count=0, known=len(self.known))

    def __call__(self, values: Sequence[np.ndarray]) -> NamedFeatures:
        own = to_device(self, CPU)
        each, scaled = zip(*map(own._statistics, values), strict=True)
        return {words: np.stack([one[words] for one in each]) for words in each[0]} | own.objects(scaled)

    def _statistics(self, catalogue: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """Return the blocks of features of one catalogue, and its residuals in units of their scale."""
        x, residuals = self._residuals(catalogue)
        table, count = torch.cat([x, residuals], 1), max(1, len(x))
        sample = np.zeros((table.shape[1], self.sampled))
        sample[:, : len(table)] = table[stratified(table.numpy(), self.sampled)].T
        weights = (-self.log_scale(x)).exp()
        mean = (weights.square() * residuals).sum(0) / weights.square().sum(0).clamp_min(1e-300)
        errors = weights * (residuals - mean)
        blocks = {
            SAMPLE: np.append(min(len(table), self.sampled), sample),
            "the mean and the moments of its residuals": torch.cat([mean, _shape(errors, self.most_mixed)]).numpy(),
        }
        low, high = self.ranks(x.T[None])
        levels = torch.special.erf((low + high)[0].double() / 8**0.5)  # uniform between -1 and 1
        polynomials = torch.stack([torch.special.legendre_polynomial_p(levels, k + 1) for k in range(self.degree)], 1)
        squares = errors.square() - errors.square().sum(0) / count
        trends = polynomials @ (errors * weights / weights.sum(0).clamp_min(1e-300)), polynomials @ squares / count
        for name, of_means, of_squares in zip(self.names, *trends, strict=True):
            blocks[f"their trend with {name}"] = torch.cat([of_means, of_squares[:-1]]).flatten().numpy()
        return blocks, (weights * residuals).numpy()


def _shape(errors: Tensor, most_mixed: int) -> Tensor:
    """Return the second, third and fourth moments of centred `errors` (objects, columns).

    The covariance is given as the slopes and the log-scales of each column's regression on the earlier ones, and the
    higher moments are those of the whitened errors. All are then nearly free of each other's parameters.
    """
    count, size = max(1, len(errors)), errors.shape[1]
    factor = cholesky((errors.T @ errors + identity(size, errors)) / (count + 1))
    white = torch.linalg.solve_triangular(factor, errors.T, upper=False)
    slopes = (factor / factor.diagonal())[*torch.tril_indices(size, size, -1, device=CPU)]
    triples = list(combinations_with_replacement(range(size), 3))
    triples = triples if size <= most_mixed else [(column,) * 3 for column in range(size)]
    third = white[torch.tensor(triples, device=CPU)].prod(1).sum(1) / count
    return torch.cat([factor.diagonal().log(), slopes, third, white.pow(4).sum(1).div(count).log1p()])


def constant_columns(tables: Sequence[np.ndarray]) -> tuple[int, ...]:
    """Return the columns that hold the same values in all of several tables (rows, columns), in whatever order."""
    if len(tables) < 2 or len({table.shape for table in tables}) > 1 or tables[0].ndim != 2 or not len(tables[0]):
        return ()
    ordered = np.sort(np.stack(tables), 1)
    return tuple(np.flatnonzero((ordered == ordered[0]).all((0, 1))).tolist())
