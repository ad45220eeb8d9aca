"""The distribution of the known quantities: their range, their missing values and their dependence on parameters."""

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

_IMPUTATIONS = 5  # rounds of imputing and refitting, after which the imputed values hardly change
# Ridge on the standardised covariance, so that values that were always proportional may differ by a few percent.
_LEAST_VARIANCE = 1e-3
# Margins around the simulations: a fraction of each value's range, and a factor on the largest Mahalanobis distance.
_MARGIN, _JOINT_MARGIN = 0.05, 1.5
_ROUNDING = 1e-4  # relative tolerance for an observed constant that was rounded in a text file
_CHANCE = 1e-6  # significance level of the test that a known quantity depends on the parameters
_CHANCE_TO_FIT = 0.01  # the level for modelling that dependence, which costs little if there is none
# Explained fraction of variance above which a quantity is refused as being a measurement; below it, the likelihood gets
# a factor for the dependence.
_PLAINLY = 0.1
# The fewest rows for each term of the test's regression, and the most rows, which are enough to detect an explained
# variance of 1%.
_ROWS_A_TERM, _MOST_TESTED = 4, 4000


@storable("conditions")
@dataclass(frozen=True, eq=False)
class Conditions:
    """A model of the simulated context, which imputes missing values and flags rows outside the simulated range.

    The known values are modelled as jointly Gaussian, after taking logarithms of the positive ones. A missing known
    value is replaced by its conditional mean, so that it does not reveal a gap that the parameters caused.

    Attributes:
        medians: the median of each measured value, which fills its gaps. Empty unless gaps are coded.
        seen_codes: for each of those values, a bit set of the gap codes that occurred (the sum of 2 ** code).
        logarithmic: a mask of the known values whose logarithms are taken, of shape (known,).
        centre, scale: the median and the spread that standardise the known values, each of shape (known,).
        precision: the precision matrix of the standardised values, of shape (known, known).
        low, high: the simulated range with a margin, in standard units.
        farthest: the largest Mahalanobis distance that counts as within the simulations.
        varies: a mask of the known values that are not constant. Only these enter that distance.
        ignored: a mask of the known values that are replaced by their medians.
    """

    medians: Tensor
    seen_codes: Tensor
    logarithmic: Tensor
    centre: Tensor
    scale: Tensor
    precision: Tensor
    low: Tensor
    high: Tensor
    farthest: float
    varies: Tensor
    ignored: Tensor

    @classmethod
    def of(cls, rows: Summaries) -> "Conditions":
        """Fit the model to the features and the context of successful simulations."""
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
            z = _impute(z, lacks, precision)
        low, high = z.aminmax(dim=0)
        margin = (_MARGIN * (high - low)).maximum(least / scale)
        farthest = _JOINT_MARGIN * float(((z @ precision) * z).sum(1).max().sqrt()) + 1
        low, high = low - margin, high + margin
        return cls(
            medians, seen.sum(0), logarithmic, centre, scale, precision, low, high, farthest, varies, varies & False
        )

    def standard(self, given: Tensor) -> Tensor:
        """Standardise known values (rows, known). One that is outside its logarithm's domain comes out very low."""
        return (logarithms(given, self.logarithmic) - self.centre) / self.scale

    def __call__(self, rows: Summaries) -> Summaries:
        """Return the rows with missing values imputed, and ignored known values replaced by their medians."""
        values, codes, given = rows.x, rows.context.gaps, rows.context.known
        if len(self.medians):
            values = torch.where(codes > 0, self.medians, values)
        if (lacks := given == GAP).any():
            x = self.centre + self.scale * _impute(self.standard(given), lacks, self.precision)
            given = torch.where(lacks, torch.where(self.logarithmic, x.exp(), x), given)
        usual = torch.where(self.logarithmic, self.centre.exp(), self.centre)
        return Summaries(values, Context(codes, torch.where(self.ignored, usual, given)))

    def outside(self, context: Context) -> Tensor:
        """Flag the ways in which each row's context lies outside the simulations.

        Returns:
            A mask of shape (rows, gap codes + known + 1). Its columns mark each gap code that no simulation had, each
            known value that is out of range, and too large a Mahalanobis distance of all known values together.
        """
        codes, z = context.gaps, self.standard(context.known)
        is_new = self.seen_codes.long().bitwise_right_shift(codes.long()) % 2 == 0
        distance = ((z * self.varies @ self.precision) * z * self.varies).sum(1, keepdim=True)
        return torch.cat([is_new, (z < self.low) | (z > self.high), distance > self.farthest**2], 1)


def _impute(z: Tensor, lacks: Tensor, precision: Tensor) -> Tensor:
    """Replace the entries of `z` that `lacks` marks by their conditional means under a zero-mean Gaussian."""

    def solved(z: Tensor, lacks: Tensor) -> Tensor:
        among = torch.where(lacks[:, :, None] & lacks[:, None], precision, identity(len(precision), z))
        return torch.where(lacks, torch.linalg.solve(among, -(z.masked_fill(lacks, 0.0) @ precision) * lacks), z)

    rows = lacks.any(1)
    return z.index_put((rows,), in_chunks(solved, z[rows], lacks[rows], size=512)) if rows.any() else z


def _test_dependence(z: Tensor, theta: Tensor, chance: float = _CHANCE) -> tuple[Tensor, Tensor]:
    """Test each column of `z` for dependence on the parameters, by an F test of a quadratic regression on ranks.

    Returns:
        For each column, the fraction of variance explained in its level or its scatter, whichever is larger, and the
        index of the most strongly associated parameter. The fraction is zero unless it is significant at the
        Bonferroni-corrected level `chance`.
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
    """Test which known values depend on the parameters, either marginally or given the other known values.

    Args:
        values: of shape (simulations, known).
        theta: of shape (simulations, parameters).

    Returns:
        A mask of shape (known,).
    """
    if not values.shape[1]:
        return values.new_zeros(0, dtype=torch.bool)
    z = z_scores(logarithms(values, (values > 0).all(0)))
    partial = z @ inverse(z.T @ z / len(z) + _LEAST_VARIANCE * identity(z.shape[1], z))
    return (_test_dependence(torch.cat([z, partial], 1), theta, _CHANCE_TO_FIT)[0] > 0).view(2, -1).any(0)


def learn_conditions(
    known: Known, earlier: Conditions | None, rows: Summaries, theta: Tensor, parameters: Sequence[str]
) -> Conditions:
    """Fit the `Conditions`, and raise `InputError` if a known quantity depends strongly on the parameters.

    The number of objects in a catalogue is an exception, as the user has not declared it known. If it depends on the
    parameters, it is ignored in the context and treated as data.

    Args:
        known: names the quantities.
        earlier: the conditions of another model's compressor, which are kept.
        rows, theta: some successful and independent simulations.
        parameters: the names of the columns of `theta`.
    """
    conditions = earlier or Conditions.of(rows)
    shares, causes = _test_dependence(conditions.standard(conditions(rows).context.known), theta)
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
