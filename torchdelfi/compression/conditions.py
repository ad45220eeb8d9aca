"""What the simulations show of the known quantities: their range, their gaps, and any tie to the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.simulations import Context, Summaries
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.features.known import GAP, Known
from torchdelfi.stats.coordinates import logarithms
from torchdelfi.stats.linalg import identity, inverse
from torchdelfi.stats.moments import spread, z_scores
from torchdelfi.stats.regression import LeastSquares

_IMPUTATIONS = 5  # rounds of filling in and refitting, after which the filled values hardly move
_LEAST_VARIANCE = 1e-3  # in standard units, so that values that were always in proportion may differ by a few percent
_MARGIN, _JOINT_MARGIN = 0.05, 1.5  # beyond the simulated range as a share of it, and beyond their largest distance
_ROUNDING = 1e-4  # relative, by which an observed constant may differ after a text file
_CHANCE = 1e-6  # that independent quantities seem to follow the parameters
_CHANCE_TO_FIT = 0.01  # likewise for fitting that dependence, which costs little if there is none
_PLAINLY = 0.1  # of a quantity's variance; with more it is a measurement, and with less the likelihood gets a factor
_ROWS_A_TERM, _MOST_TESTED = 4, 4000  # of the test's regression; so many rows show a share of a percent


@storable("conditions")
@dataclass(frozen=True, eq=False)
class Conditions:
    """Fills the gaps in a row that a `Known` has made, and says which rows lie outside the simulations.

    The known values are seen as a Gaussian, in logarithms if positive.
    A missing known value gets its conditional mean, so that it does not give away a gap that the parameters caused.
    """

    medians: Tensor  # of the measured values, if their gaps are coded
    seen_codes: Tensor  # for each of those, the sum of 2 ** code over the codes that it had
    logarithmic: Tensor
    centre: Tensor
    scale: Tensor
    precision: Tensor
    low: Tensor  # of what counts as simulated, in standard units
    high: Tensor
    farthest: float  # likewise, as a Mahalanobis distance
    varies: Tensor  # a constant has no part in that
    ignored: Tensor  # known values that are replaced by their medians

    @classmethod
    def of(cls, rows: Summaries) -> "Conditions":
        """Learn them from the features of successful simulations."""
        values, codes, given = map(thinned, (rows.x, rows.context.gaps, rows.context.known))
        medians = (
            (values if rows.context.has_gaps else codes).where(codes == 0, torch.nan).nanmedian(0).values.nan_to_num()
        )
        seen = torch.stack(
            [2**code * (codes == code).any(0) for code in range(1 + int(codes.max()) if codes.numel() else 1)]
        )
        lacks, logarithmic = given == GAP, (given > 0).all(0)
        x = logarithms(given, logarithmic).masked_fill(lacks, torch.nan)
        centre = x.nanmedian(0).values.nan_to_num()
        x = torch.where(lacks, centre, x)
        least = _ROUNDING * torch.where(logarithmic, 1.0, centre.abs()) + 1e-300
        scale = (spread(x) * (x.amax(0) > x.amin(0))).maximum(least)
        varies = scale > least
        z = (x - centre) / scale
        for _ in range(_IMPUTATIONS if lacks.any() else 1):
            precision = inverse(z.T @ z / len(z) + _LEAST_VARIANCE * identity(z.shape[1], z))
            z = _imputed(z, lacks, precision)
        low, high = z.aminmax(dim=0)
        margin = (_MARGIN * (high - low)).maximum(least / scale)
        farthest = _JOINT_MARGIN * float(((z @ precision) * z).sum(1).max().sqrt()) + 1
        low, high = low - margin, high + margin
        return cls(
            medians, seen.sum(0), logarithmic, centre, scale, precision, low, high, farthest, varies, varies & False
        )

    def standard(self, given: Tensor) -> Tensor:
        """Return known values in standard units. One that cannot have a logarithm comes out far too low."""
        return (logarithms(given, self.logarithmic) - self.centre) / self.scale

    def __call__(self, rows: Summaries) -> Summaries:
        values, codes, given = rows.x, rows.context.gaps, rows.context.known
        if len(self.medians):
            values = torch.where(codes > 0, self.medians, values)
        if (lacks := given == GAP).any():
            x = self.centre + self.scale * _imputed(self.standard(given), lacks, self.precision)
            given = torch.where(lacks, torch.where(self.logarithmic, x.exp(), x), given)
        usual = torch.where(self.logarithmic, self.centre.exp(), self.centre)
        return Summaries(values, Context(codes, torch.where(self.ignored, usual, given)))

    def outside(self, context: Context) -> Tensor:
        """For each row, a mask over: each gap that no simulation had, each known value, and the known ones together."""
        codes, z = context.gaps, self.standard(context.known)
        is_new = self.seen_codes.long().bitwise_right_shift(codes.long()) % 2 == 0
        distance = ((z * self.varies @ self.precision) * z * self.varies).sum(1, keepdim=True)
        return torch.cat([is_new, (z < self.low) | (z > self.high), distance > self.farthest**2], 1)


def _imputed(z: Tensor, lacks: Tensor, precision: Tensor) -> Tensor:
    def solved(z: Tensor, lacks: Tensor) -> Tensor:
        among = torch.where(lacks[:, :, None] & lacks[:, None], precision, identity(len(precision), z))
        return torch.where(lacks, torch.linalg.solve(among, -(z.masked_fill(lacks, 0.0) @ precision) * lacks), z)

    rows = lacks.any(1)
    return z.index_put((rows,), in_chunks(solved, z[rows], lacks[rows], size=512)) if rows.any() else z


def _dependences(z: Tensor, theta: Tensor, chance: float = _CHANCE) -> tuple[Tensor, Tensor]:
    """For each known quantity: the share of its level or scatter that the parameters explain, and the foremost one.

    The share is zero unless an F test of a quadratic regression among ranks finds it.
    """
    z, theta = thinned(z, _MOST_TESTED), thinned(theta, _MOST_TESTED)
    u, v = (z_scores(z.new_tensor(stats.rankdata(rows.numpy(force=True), axis=0))) for rows in (theta, z))
    terms = z_scores(torch.cat([u, u * u], 1)[:, : len(u) // _ROWS_A_TERM])
    if not terms.numel() or not z.shape[1] or not terms.any():
        return z.new_zeros(z.shape[1]), z.new_zeros(z.shape[1]).long()
    to_basis = LeastSquares(terms).to_basis
    products = terms.T @ z_scores(torch.cat([v, (v * v).round(decimals=9)], 1))
    shares = (to_basis.T @ products).square().sum(0).div(len(z) - 1).clamp_max(1).view(2, -1).amax(0)
    rank = to_basis.shape[1]
    least = stats.beta.isf(chance / (2 * len(shares)), rank / 2, (len(z) - rank - 1) / 2)
    causes = products.abs().view(len(products), 2, -1).amax(1).argmax(0) % theta.shape[1]
    return shares * (shares > least), causes


def dependent_columns(values: Tensor, theta: Tensor) -> Tensor:
    """Return a mask of the known values that depend on the parameters, alone or at fixed values of the others."""
    if not values.shape[1]:
        return values.new_zeros(0, dtype=torch.bool)
    z = z_scores(logarithms(values, (values > 0).all(0)))
    partial = z @ inverse(z.T @ z / len(z) + _LEAST_VARIANCE * identity(z.shape[1], z))
    return (_dependences(torch.cat([z, partial], 1), theta, _CHANCE_TO_FIT)[0] > 0).view(2, -1).any(0)


def learn_conditions(
    known: Known, earlier: Conditions | None, rows: Summaries, theta: Tensor, parameters: Sequence[str]
) -> Conditions:
    """Learn the range of the known quantities, and refuse any that plainly follow the parameters.

    Nobody has said that the number of a catalogue's objects is known, so one that follows them is left to be data.

    Args:
        known: names the quantities.
        earlier: the conditions of another model's compressor, which are kept.
        rows, theta: some successful and independent simulations.
        parameters: the names of the columns of `theta`.
    """
    conditions = earlier or Conditions.of(rows)
    shares, causes = _dependences(conditions.standard(conditions(rows).context.known), theta)
    is_data = (shares > 0) & torch.tensor(known.are_counts, dtype=torch.bool, device=rows.device)
    conditions, shares = replace(conditions, ignored=conditions.ignored | is_data), shares * ~is_data
    if not (shares > _PLAINLY).any():
        return conditions
    worst = int(shares.argmax())
    name, cause, share = known.names[worst], parameters[int(causes[worst])], float(shares[worst])
    raise InputError(
        f"Of what is given, {name} depends on {cause}, which explains {share:.0%} of its variation, so it is a "
        "measurement. Leave it out of given, and it is read as data"
    )
