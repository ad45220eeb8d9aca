"""Tests of model misspecification: whether an observation's summaries and raw data look like the simulations'."""

import math
from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.checks.finding import Finding
from torchdelfi.core.display import figure
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations, Summaries
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import finite_rows, in_chunks
from torchdelfi.data.dataset import Data
from torchdelfi.estimators.coordinates import Warp
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import Features
from torchdelfi.stats.linalg import whitening
from torchdelfi.stats.moments import covariance, quantile
from torchdelfi.stats.outliers import outlying_rows
from torchdelfi.stats.regression import LeastSquares, quadratic_features
from torchdelfi.stats.windows import window_spans, windows

_KEPT = 1000  # summaries from the prior, and as many from later rounds
_NEIGHBOUR = 3  # distances are to the third nearest simulation, so that one stray cannot hide an outlier
_FEWEST_RAW = 40  # simulations, whose extremes stand for the null distribution
_LONELIEST, _FAR_MARGIN = 0.995, 2.0  # the limit of that distance is twice this quantile of the simulations' own
# A statistic of the raw data is flagged at `_MARGIN` times the simulations' most extreme departure from their median.
# The other two add to that factor where the simulations are few, and where the scatter is too small.
_MARGIN, _MARGIN_OF_FEW, _QUIET_MARGIN = 1.1, 30.0, 0.2
# Below this share of the simulations' scatter, data count as noise-free; the error of the regression alone leaves up to
# about so much.
_NOISE_FREE = 0.3
_TAIL = 0.005  # the share of the simulations that measures the weight of a tail, but no fewer than three
_ALARM = 0.003  # the significance level: three sigma
_REPLICAS = (8, 64, 1024)  # posterior predictive draws for an observation, in turn; the last resolve that level
_FEWEST_REPLICAS, _MOST_PAIRS = 400, 100_000  # of all trials together, which bounds the time, and of single ones
_TRIALS_ALARM = 0.05  # the significance level for the number of flagged trials
_BEYOND_NOISE = 1000.0  # sigma; a larger figure measures only the floor under a constant value's noise
_ROUNDED = 1e-4  # the relative error of a value that all simulations share, as a text file may have rounded it
_GROSS = 2.0  # times the limit of the distance, which chance does not explain in any number of trials

UNREPRODUCED = (
    f"No parameters within the prior reproduce the observed summaries (p < {_ALARM}), so the result is an "
    "extrapolation. The simulator may lack something that the data have, or the prior may be too narrow."
)


@storable("summary_cloud")
@dataclass(frozen=True, eq=False)
class SummaryCloud:
    """A nearest-neighbour outlier test against a sample of the simulated summaries.

    Attributes:
        warp, centre, whiten: the likelihood's transform of the summaries, and their mean and whitening matrix after it.
        points: the whitened sample, of shape (simulations, summaries).
        far: the distance to the third nearest point beyond which an observation is flagged.
    """

    warp: Warp
    centre: Tensor
    whiten: Tensor
    points: Tensor
    far: float

    @classmethod
    def of(cls, training: Simulations, warp: Warp) -> "SummaryCloud":
        """Build the test from the successful simulations, without outliers, of the first and the later rounds."""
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
        """Warp and whiten summaries of shape (rows, summaries)."""
        return (self.warp(summary)[0] - self.centre) @ self.whiten.T

    def distances(self, summaries: Tensor) -> Tensor:
        """Return the whitened distance (rows,) from each row of summaries to its third nearest simulation."""
        white = self.white(summaries)
        return torch.cdist(white, self.points.to(white)).topk(_NEIGHBOUR, largest=False).values[:, -1]

    def finding(self, summary: Tensor) -> Finding:
        """Test whether one observation's summaries, of shape (summaries,), lie among the simulated ones."""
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
    """Combine the findings of independent trials into one, allowing for the few that are flagged by chance."""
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
    """Return a mask of the rows of summaries that fail the posterior predictive test of `predictive_finding`.

    `theta` has a few samples of each row's posterior, with shape (rows, samples, parameters). Only a row that is less
    likely than all of its first replicas gets enough of them to reach the level of the test.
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
    """Run a posterior predictive test of the summaries, with their log-likelihood as the statistic.

    Args:
        theta: posterior samples, of shape (samples, parameters).
        summaries: a row for each trial.
        likelihood, random: from which the replicas are drawn.
    """
    theta = theta[: max(_FEWEST_REPLICAS, _MOST_PAIRS // len(summaries))]
    changes = [_surprises(theta, trial.expand(len(theta)), likelihood, random) for trial in summaries.each()]
    p = float((torch.stack(changes).sum(0) <= 0).double().mean())
    message = f"The model can reproduce the observed summaries (p = {p:.2f})." if p >= _ALARM else UNREPRODUCED
    return Finding("fit to the summaries", p >= _ALARM, message, {"p_value": p})


@storable("raw_reference")
@dataclass(frozen=True, eq=False)
class RawReference:
    """A goodness-of-fit test of what compression discards: the residual of the data's regression on the summaries.

    The statistics are the mean square of that residual, and its largest mean over a window of neighbouring values.
    Their null distribution comes from the simulations, each left out in turn, so neither assumes Gaussian noise.

    Attributes:
        quadratic: whether the regression has products of the summaries.
        basis: makes the regression's features orthonormal over the simulations.
        coefficients: of the data on that basis.
        scale: the root mean square of the residual's mean in each window.
        null: the statistics of the simulations, of shape (simulations, 2).
        overview: maps raw data to the values that are regressed.
        powers: for each window, that which gives the residuals beyond one sigma about a Gaussian's tail.
    """

    quadratic: bool
    basis: Tensor
    coefficients: Tensor
    scale: Tensor
    null: Tensor
    overview: Features
    powers: Tensor | float = 1.0

    @classmethod
    def of(cls, theta: Tensor, data: Tensor, white: Tensor, overview: Features) -> "RawReference | None":
        """Fit the regression and the null distribution, or return None if there are too few simulations.

        Args:
            theta: of shape (simulations, parameters), which serves to drop outliers.
            data: the simulations' overview, of shape (simulations, values).
            white: their whitened summaries, of shape (simulations, summaries).
            overview: which gave `data`.
        """
        successful = finite_rows(data) & finite_rows(white)
        if successful.sum() < max(_FEWEST_RAW, 3 * white.shape[1]):
            return None
        successful[successful.clone()] = ~outlying_rows(theta[successful], data[successful])
        theta, data, white = theta[successful], data[successful], white[successful]
        quadratic = 4 * (white.shape[1] + 1) * (white.shape[1] + 2) <= len(data)
        fit = LeastSquares(quadratic_features(white, quadratic))
        basis, coefficients = fit.to_basis, fit.basis.T @ data
        residuals = fit.residuals(data) / (1 - fit.leverages).clamp_min(1e-6).sqrt()
        rounding = torch.where((data == data[0]).all(0), _ROUNDED, 1e-6) * data.abs().amax(0)
        floor = windows(1e-4 * data.std(0, keepdim=True) + rounding + 1e-150)[0].square()
        squares = windows(residuals).square()
        others = (squares.sum(0) - squares).clamp_min(0) / (len(data) - 1) + floor
        powers = _tail_powers(sigmas := (squares / others).sqrt())
        null = _statistics(sigmas, data.shape[1], powers)
        scale = (squares.mean(0) + floor).sqrt()
        return cls(quadratic, basis, coefficients, scale, null, overview, powers)

    def statistics(self, observed: Data, white: Tensor) -> Tensor:
        """Return the statistics (observations, 2) of raw data, given their whitened summaries.

        They are NaN for an observation of a length that few simulations have.
        """
        sigmas = self._sigmas(observed, white)
        values = _statistics(sigmas, self.coefficients.shape[1], self.powers)
        return values.where(sigmas.isfinite().all(1, keepdim=True), torch.nan)

    def _sigmas(self, observed: Data, white: Tensor) -> Tensor:
        """Return the size of the residual in each window, in units of its scatter: (observations, windows)."""
        unit = quadratic_features(white, self.quadratic) @ self.basis
        residual = self.overview(observed).to(white) - unit @ self.coefficients
        return (windows(residual / (1 + unit.square().sum(1, keepdim=True)).sqrt()) / self.scale).abs()

    def _worst_place(self, observed: Data, white: Tensor) -> str:
        """Return words for where one observation's largest residual lies, if its values have places."""
        if not isinstance(self.overview, Overview):
            return ""
        sigmas = self._sigmas(observed, white)[0]
        span = window_spans(self.coefficients.shape[1])[int(sigmas.minimum(sigmas**self.powers).argmax())]
        return f" at {self.overview.locate(*span)}"

    def misfits(self, values: Tensor) -> Tensor:
        """Return a mask (rows, 2) of the rows of `statistics` whose residuals are too large, and too small."""
        middle, (low, high) = self.null.median(0).values, self.null.aminmax(dim=0)
        margin = _MARGIN + _MARGIN_OF_FEW / len(self.null)
        is_quiet = values[:, 0] < middle[0] * (low[0] / middle[0]) ** (margin + _QUIET_MARGIN)
        return torch.stack([(values > middle + margin * (high - middle)).any(1), is_quiet], 1)

    def finding(self, observed: Data, white: Tensor) -> Finding:
        """Test the raw data of one observation, given its whitened summaries of shape (1, summaries)."""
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
            place = self._worst_place(observed, white)
            problem = f"they scatter {figure(ratio, 2)} times as much, with a {peak:.1f} sigma feature{place}"
            if peak > _BEYOND_NOISE:
                problem = f"some value{place} lies far beyond their noise, or differs where they are all alike"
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


def _tail_powers(sigmas: Tensor) -> Tensor:
    """Return the power (windows,), at most one, that takes a high quantile of each column to that of a Gaussian.

    A value with heavy tails, such as a catalogue's quantile that interlopers sometimes reach, would otherwise pass any
    margin on the simulations' extreme.
    """
    beyond = max(_NEIGHBOUR / len(sigmas), _TAIL)
    usual = stats.norm.isf(beyond / 2)
    return math.log(usual) / quantile(sigmas, 1 - beyond).clamp_min(usual).log()


def _statistics(sigmas: Tensor, size: int, powers: Tensor | float) -> Tensor:
    """Return the mean square of the first `size` columns and the maximum of all, of shape (rows, 2).

    Both have a floor, so that rounding raises no alarm where the summaries determine the data.
    """
    sigmas = sigmas.minimum(sigmas**powers)
    return torch.stack([sigmas[:, :size].square().mean(1).clamp_min(0.01), sigmas.amax(1).clamp_min(1.0)], 1)
