"""Whether an observation looks like the simulations, in its summaries and in the raw data."""

import math
from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor
from torch.nn.functional import avg_pool1d

from torchdelfi.checks.finding import Finding
from torchdelfi.core.display import figure
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations, Summaries
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import finite_rows, in_chunks
from torchdelfi.data.dataset import Data
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.features.protocol import Features
from torchdelfi.stats.linalg import whitening
from torchdelfi.stats.moments import covariance, quantile
from torchdelfi.stats.outliers import outlying_rows
from torchdelfi.stats.regression import LeastSquares, quadratic_features

_KEPT = 1000  # summaries from the prior, and as many from later rounds
_NEIGHBOUR = 3  # the third nearest, so that one stray simulation vouches for nothing
_FEWEST_RAW = 40  # simulations, whose extremes stand for the null distribution
_LONELIEST, _FAR_MARGIN = 0.995, 2.0  # an observation is far at twice the distance that nearly no simulation has
# It must pass the simulations' extremes by this factor, and by more where they are few, or where it is too quiet.
_MARGIN, _MARGIN_OF_FEW, _QUIET_MARGIN = 1.1, 30.0, 0.2
_NOISE_FREE = 0.3  # of the simulations' scatter; the error of the regression alone leaves up to about so much
_ALARM = 0.003  # the chance of a false one: three sigma
_REPLICAS = (8, 64, 1024)  # of an observation, in turn; the last resolve that chance
_TRIALS_ALARM = 0.05  # likewise, for so many flagged trials
_BEYOND_NOISE = 1000.0  # sigma; a larger figure measures only the floor under a constant value's noise
_GROSS = 2.0  # times the limit of the distance, which chance does not explain in any number of trials

UNREPRODUCED = (
    f"No parameters within the prior reproduce the observed summaries (p < {_ALARM}), so the result is an "
    "extrapolation. The simulator may lack something that the data have, or the prior may be too narrow."
)


@storable("summary_cloud")
@dataclass(frozen=True, eq=False)
class SummaryCloud:
    """Some of the simulated summaries, and how far a simulation from the prior lies from its neighbours."""

    warp: Warp
    centre: Tensor
    whiten: Tensor
    points: Tensor
    far: float

    @classmethod
    def of(cls, training: Simulations, warp: Warp) -> "SummaryCloud":
        successful = training[training.successful]
        successful = successful[~outlying_rows(successful.theta, successful.x)]
        broad, later = (warp(successful.x[rows])[0] for rows in (successful.round == 0, successful.round > 0))
        rows = torch.cat([broad[:: 1 + len(broad) // _KEPT], later[:: 1 + len(later) // _KEPT]])
        centre, whiten = rows.mean(0), whitening(covariance(rows))
        points = (rows - centre) @ whiten.T
        distances = torch.cdist(points, points)
        step = distances.where(distances > 1e-6, torch.inf).amin(1).median()  # counts repeat, and lie a step apart
        far = max(float(quantile(distances.kthvalue(_NEIGHBOUR + 1).values, _LONELIEST)), float(step))
        return cls(warp, centre, whiten, points.float(), _FAR_MARGIN * far)

    def white(self, summary: Tensor) -> Tensor:
        return (self.warp(summary)[0] - self.centre) @ self.whiten.T

    def distances(self, summaries: Tensor) -> Tensor:
        white = self.white(summaries)
        return torch.cdist(white, self.points.to(white)).topk(_NEIGHBOUR, largest=False).values[:, -1]

    def finding(self, summary: Tensor) -> Finding:
        distance = float(self.distances(summary[None]))
        if distance <= self.far:
            message = "The observed summaries lie among the simulated ones."
        else:
            message = (
                f"The observed summaries lie far from every simulation ({distance / self.far:.2g} times the limit), so "
                "the result is an extrapolation. Check the data's units and order, and widen the prior."
            )
        return Finding("extrapolation", distance <= self.far, message, {"distance": distance, "limit": self.far})


def of_trials(findings: list[Finding]) -> Finding:
    """One finding for those of independent trials, of which a few are flagged by chance."""
    flagged = [trial for trial, finding in enumerate(findings) if finding.passed is False]
    if len(findings) == 1 or not flagged:
        return findings[0]
    first = findings[flagged[0]]
    is_gross = any(
        finding.values.get("distance", 0) > _GROSS * finding.values.get("limit", math.inf) for finding in findings
    )
    if stats.binom.sf(len(flagged) - 1, len(findings), _ALARM) > _TRIALS_ALARM and not is_gross:
        return replace(first, passed=True, message=f"{len(flagged)} of {len(findings)} trials stand out, as by chance.")
    return replace(first, message=f"In {len(flagged)} of {len(findings)} trials, such as {flagged[0]}: {first.message}")


def _surprises(theta: Tensor, observed: Summaries, likelihood: Likelihood, random: Random) -> Tensor:
    """Return by how much a new simulation at each point is likelier than the observed row, in nats."""
    replicas, context = likelihood.sample(theta, random, observed.context), observed.context
    return likelihood.log_prob(replicas, theta, context) - likelihood.log_prob(observed.x, theta, context)


def unreproduced(theta: Tensor, summaries: Summaries, likelihood: Likelihood, random: Random) -> Tensor:
    """The test of `predictive_finding` for each row, from a few samples of shape (rows, samples, parameters).

    Only a row that is less likely than all of its first replicas gets enough of them to reach the level of the test.
    """

    def p_values(theta: Tensor, summaries: Summaries) -> Tensor:
        changes = _surprises(theta.flatten(0, 1), summaries.repeat_interleave(theta.shape[1]), likelihood, random)
        return (changes <= 0).view(theta.shape[:2]).double().mean(1)

    flagged = torch.ones_like(theta[:, 0, 0], dtype=torch.bool)
    for replicas in _REPLICAS:
        if flagged.any():
            points = theta[flagged][:, torch.arange(replicas, device=theta.device) % theta.shape[1]]
            size = max(1, 4 * _REPLICAS[-1] // replicas)
            flagged[flagged.clone()] = in_chunks(p_values, points, summaries[flagged], size=size) < _ALARM
    return flagged


def predictive_finding(theta: Tensor, summaries: Summaries, likelihood: Likelihood, random: Random) -> Finding:
    """The p-value of the likelihood of some trials' summaries, among those that samples of their posterior predict."""
    changes = [_surprises(theta, trial.expand(len(theta)), likelihood, random) for trial in summaries.each()]
    p = float((torch.stack(changes).sum(0) <= 0).double().mean())
    message = f"The model can reproduce the observed summaries (p = {p:.2f})." if p >= _ALARM else UNREPRODUCED
    return Finding("fit to the summaries", p >= _ALARM, message, {"p_value": p})


@storable("raw_reference")
@dataclass(frozen=True, eq=False)
class RawReference:
    """What compression throws away: the data less their regression on the summaries.

    The statistics are the mean square of that residual, and its largest mean over a window of neighbouring values.
    Their null distribution comes from the simulations, each left out in turn, so neither assumes Gaussian noise.
    """

    quadratic: bool
    basis: Tensor  # makes the regression's features orthonormal over the simulations
    coefficients: Tensor
    scale: Tensor  # of each window
    null: Tensor  # (simulations, 2)
    overview: Features  # reads the raw data

    @classmethod
    def of(cls, theta: Tensor, data: Tensor, white: Tensor, overview: Features) -> "RawReference | None":
        """Fit the reference to the `overview` of some simulations, `data`, and their whitened summaries."""
        successful = finite_rows(data) & finite_rows(white)
        if successful.sum() < max(_FEWEST_RAW, 3 * white.shape[1]):
            return None
        successful[successful.clone()] = ~outlying_rows(theta[successful], data[successful])
        theta, data, white = theta[successful], data[successful], white[successful]
        quadratic = 4 * (white.shape[1] + 1) * (white.shape[1] + 2) <= len(data)
        fit = LeastSquares(quadratic_features(white, quadratic))
        basis, coefficients = fit.to_basis, fit.basis.T @ data
        residuals = fit.residuals(data) / (1 - fit.leverages).clamp_min(1e-6).sqrt()
        floor = _windows(1e-4 * data.std(0, keepdim=True) + 1e-6 * data.abs().amax(0) + 1e-150)[0].square()
        squares = _windows(residuals).square()
        others = (squares.sum(0) - squares).clamp_min(0) / (len(data) - 1) + floor
        null = _statistics((squares / others).sqrt(), data.shape[1])
        scale = (squares.mean(0) + floor).sqrt()
        return cls(quadratic, basis, coefficients, scale, null, overview)

    def statistics(self, observed: Data, white: Tensor) -> Tensor:
        """Of shape (observations, 2); NaN for one of a length that few simulations have."""
        data = self.overview(observed).to(white)
        unit = quadratic_features(white, self.quadratic) @ self.basis
        residual = (data - unit @ self.coefficients) / (1 + unit.square().sum(1, keepdim=True)).sqrt()
        values = _statistics((_windows(residual) / self.scale).abs(), residual.shape[1])
        return values.where(data.isfinite().all(1, keepdim=True), torch.nan)

    def misfits(self, values: Tensor) -> Tensor:
        """For each row of `statistics`: whether it is too noisy, and whether it is too quiet."""
        middle, (low, high) = self.null.median(0).values, self.null.aminmax(dim=0)
        margin = _MARGIN + _MARGIN_OF_FEW / len(self.null)
        is_quiet = values[:, 0] < middle[0] * (low[0] / middle[0]) ** (margin + _QUIET_MARGIN)
        return torch.stack([(values > middle + margin * (high - middle)).any(1), is_quiet], 1)

    def finding(self, observed: Data, white: Tensor) -> Finding:
        scatter, peak = values = self.statistics(observed, white)[0]
        if values.isnan().any():
            return Finding(
                "fit to the raw data", None, "Does not apply: few simulations have the observation's length."
            )
        (is_noisy, is_quiet), ratio = self.misfits(values[None])[0], math.sqrt(scatter / self.null[:, 0].median())
        if is_quiet and not is_noisy and ratio < _NOISE_FREE:
            message = (
                f"The observation has next to no noise ({ratio:.2f} times the simulations'), so it is taken for a "
                "forecast, whose widths are those that real data would give. If it is real, the simulated noise is "
                "wrong."
            )
            return Finding("fit to the raw data", None, message, {"mean_square": float(scatter), "noise_free": True})
        problem = None
        if is_noisy:
            problem = f"they scatter {figure(ratio, 2)} times as much, with a {peak:.1f} sigma feature"
            if peak > _BEYOND_NOISE:
                problem = "some value lies far beyond their noise, or differs where they are all alike"
        elif is_quiet:
            problem = f"they scatter only {ratio:.2f} times as much"
        message = "What compression leaves out of the observed data looks like the simulations' noise."
        if problem:
            message = (
                f"The raw data do not look like the simulations: {problem}. The simulator or its noise may be wrong, "
                "and the posterior with it."
            )
        p_values = ((self.null >= values).sum(0) + 1) / (len(self.null) + 1)
        figures = {"mean_square": float(scatter), "largest_sigma": float(peak), "p_values": p_values.tolist()}
        return Finding("fit to the raw data", problem is None, message, figures)


def _windows(rows: Tensor) -> Tensor:
    """The values, then their means over half-overlapping windows of 4, 16, 64, ... of them."""
    widths = [4**k for k in range(1, 8) if 4**k <= rows.shape[1]]
    return torch.cat([rows, *(avg_pool1d(rows, width, width // 2, ceil_mode=True) for width in widths)], 1)


def _statistics(sigmas: Tensor, size: int) -> Tensor:
    """Floored, so that rounding raises no alarm where the summaries determine the data."""
    return torch.stack([sigmas[:, :size].square().mean(1).clamp_min(0.01), sigmas.amax(1).clamp_min(1.0)], 1)
