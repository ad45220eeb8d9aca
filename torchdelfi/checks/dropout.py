"""A test of whether simulator calls were lost (crashed or timed out) because of the data that they would have returned.

If losses depend on the parameters alone, the lost calls must be left out. If they depend on the data, as when large
catalogues pass a time limit, they must count as failures. The two differ in what they leave behind: only the second
cuts the tail off the surviving data, and by just the share that is missing at each value of the parameters.

This is a selection model for informative drop-out (Diggle and Kenward 1994). One statistic s of the data has a
sinh-arcsinh distribution (Jones and Pewsey 2009) whose location and scale follow the parameters. A call survives with
the chance logistic(a(theta)) * Phi((limit - s) / softness). Fits with either factor, and with both, are compared by
their likelihood.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, stats
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr

from torchdelfi.core.tensors import finite_rows
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import quadratic_features, regress

# The nats by which a limit on the data must raise the likelihood, beyond one for each of its two parameters. They gain
# as much by chance in one fit of 3,000, which leaves room for trying several statistics in each round.
_CLEAR = 6.0
_FEWEST_LOST, _FEWEST_SURVIVORS = 5, 30  # fewer cannot reach that gain
_FEWEST_ROWS, _MOST_ROWS = 300, 1500  # the calls that are fitted, from those whose survival is the least certain
_CERTAIN = 5.0  # a logit of survival beyond which a call tells little of the limit
_ROWS_A_TERM = 15  # the survivors that each term of a polynomial regression needs
_COLUMNS_TRIED = 2  # the data columns that are tried, those most correlated with the chance of survival
_SAME_STATISTIC = 0.995  # the rank correlation above which two statistics count as one
# The width of the window below the largest value, in standard deviations of the noise, and the survivors that must lie
# within it.
_EDGE_WINDOW, _FEWEST_AT_EDGE = 0.5, 6
# The most by which their mean relative depth may differ from a half; the noise smooths the density, so it cannot tilt
# more there.
_MOST_TILT = 0.06
_SHARPEST = 0.02  # the least softness, in standard deviations of the noise, which keeps the likelihood smooth
_RIDGE = 1e-3  # keeps a coefficient finite where lost and surviving calls are separated exactly
_NEVER = -50.0  # the logarithm of the chance of a cause that a model does not have
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(15)


@dataclass(frozen=True, eq=False)
class _Calls:
    """The regressors of some calls, of shape (rows, terms), with the statistic of each and whether it was lost."""

    location: Tensor
    scale: Tensor
    hazard: Tensor  # the regressors of a(theta); the first is the constant
    statistic: Tensor  # standardised; arbitrary for a lost call
    lost: Tensor

    def __getitem__(self, rows: Tensor) -> "_Calls":
        return _Calls(*(values[rows] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class _Fit:
    """A selection model's parameters: location, scale, (skew, ln tail), hazard, and (limit, ln softness) if any."""

    values: tuple[Tensor, ...]
    log_likelihood: float = -math.inf

    def log_causes(self, calls: _Calls) -> tuple[Tensor, Tensor, Tensor]:
        """Return for each call ln P(lost to the hazard), ln P(lost to the limit), and ln p(s, survives)."""
        location, scale, (skew, log_tail), hazard, limit = self.values
        mean, log_scale = calls.location @ location, (calls.scale @ scale).clamp(-12.0, 12.0)

        def normal_scores(statistic: Tensor) -> tuple[Tensor, Tensor]:
            """Return the standard normal value for the statistic, and the logarithm of the Jacobian."""
            z = (statistic - mean) * (-log_scale).exp()
            angle = (log_tail.tanh().exp() * z.asinh() - skew).clamp(-8.0, 8.0)
            return angle.sinh(), angle.cosh().log() + log_tail.tanh() - 0.5 * z.square().log1p() - log_scale

        score, log_jacobian = normal_scores(calls.statistic)
        logit = calls.hazard[:, : len(hazard)] @ hazard if len(hazard) else torch.full_like(mean, -_NEVER)
        exceeds, within = torch.full_like(mean, _NEVER), log_jacobian - 0.5 * score.square()
        if len(limit):
            softness = (_SHARPEST + limit[1].clamp(max=1.0).exp()) * scale[0].exp()
            nodes, weights = (mean.new_tensor(each)[:, None] for each in (_NODES, _WEIGHTS / _WEIGHTS.sum()))
            exceeds = (log_ndtr(-normal_scores(limit[0] + softness * nodes)[0]) + weights.log()).logsumexp(0)
            within = within + log_ndtr((limit[0] - calls.statistic) / softness)
        return logsigmoid(-logit), logsigmoid(logit) + exceeds, logsigmoid(logit) + within

    def improved(self, calls: _Calls) -> "_Fit":
        """Return the maximum of the likelihood, found by L-BFGS from these values."""
        sizes = [len(each) for each in self.values]

        def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
            with torch.enable_grad():
                flat = torch.from_numpy(point).requires_grad_()
                hazard, limit, survives = _Fit(flat.split(sizes)).log_causes(calls)
                total = _RIDGE * flat.square().sum() - torch.where(calls.lost, hazard.logaddexp(limit), survives).sum()
                return float(total.detach()), torch.autograd.grad(total, flat)[0].nan_to_num(0.0, 0.0, 0.0).numpy()

        options = {"maxiter": 150, "ftol": 1e-7, "maxcor": 30}
        best = optimize.minimize(loss, torch.cat(self.values).numpy(), jac=True, method="L-BFGS-B", options=options)
        return _Fit(torch.from_numpy(best.x).split(sizes), -best.fun if np.isfinite(best.fun) else -math.inf)


def chance_lost_for_its_data(theta: Tensor, rows: Tensor, lost: Tensor, logits: Tensor) -> Tensor:
    """Return for each lost call the chance that its data were the cause, and zero for the other calls.

    All are zero unless the surviving data clearly show a limit. Every tensor is on the CPU.

    Args:
        theta: the parameters, of shape (calls, parameters).
        rows: the data or their features, of shape (calls, values), with NaN where a call failed or was lost.
        lost: of shape (calls,).
        logits: of survival at each call's parameters, from a classifier.
    """
    chances, usable = torch.zeros_like(logits), lost | finite_rows(rows)
    uncertain = int((logits[usable].abs() < _CERTAIN).sum())
    order = logits.abs().masked_fill(~usable, math.inf).argsort(stable=True)
    chosen = order[: min(max(uncertain, _FEWEST_ROWS), int(usable.sum()))].sort().values
    chosen = chosen[:: math.ceil(len(chosen) / _MOST_ROWS)]
    survivors = chosen[~lost[chosen]]
    if len(chosen) - len(survivors) < _FEWEST_LOST or len(survivors) < _FEWEST_SURVIVORS:
        return chances
    regressors = _regressors(theta, logits, survivors)
    for statistic in _statistics(rows[survivors], logits[survivors]):
        if _ends_abruptly(statistic, regress(regressors[0][survivors], statistic[:, None])[1].std()):
            calls = _Calls(*regressors, torch.zeros_like(logits).index_put((survivors,), statistic), lost)
            if (fit := _fit_limit(calls[chosen])) is not None:
                hazard, limit, _ = fit.log_causes(calls)
                chances = chances.maximum((limit - hazard).sigmoid() * lost)
    return chances


def _ends_abruptly(statistic: Tensor, noise: Tensor) -> bool:
    """Return whether the density is about level just below the largest value, as a cut leaves it.

    A natural tail thins out there, and a saturated detector piles values up. The test needs no model of the noise, so
    it keeps a misfit of the selection model from passing for a limit.
    """
    depths = (statistic.max() - statistic) / (_EDGE_WINDOW * noise)
    depths = depths[depths < 1]
    error = (12 * len(depths)) ** -0.5 if len(depths) else 0.0  # of the mean of uniform values
    return len(depths) >= _FEWEST_AT_EDGE and bool((depths.mean() - 0.5).abs() < _MOST_TILT + 2 * error)


def _regressors(theta: Tensor, logits: Tensor, survivors: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the terms of the location, the scale and the hazard. Those of the location are made orthonormal."""
    z, logit = (theta - theta[survivors].mean(0)) / theta[survivors].std(0), logits[:, None].clamp(-10.0, 10.0)
    terms, count = len(survivors) / _ROWS_A_TERM, theta.shape[1]
    linear = torch.cat([torch.ones_like(logit), z], 1)
    curved = quadratic_features(z, terms > count**2 / 2 + count) if terms > 2 * count else linear
    location = torch.cat([curved, *([z**3] if terms > curved.shape[1] + count else []), logit], 1)
    _, sizes, axes = torch.linalg.svd(location[survivors], full_matrices=False)
    kept = sizes > 1e-6 * sizes[0]
    location = location @ (axes[kept].T / sizes[kept]) * len(survivors) ** 0.5
    return location, linear, torch.cat([linear[:, :1], logit, z, z.square()], 1)


def _statistics(rows: Tensor, logits: Tensor) -> list[Tensor]:
    """Return the statistics on which a limit is sought, with both signs: single values, and the size of them all."""

    def rank_correlations(columns: Tensor, other: Tensor) -> Tensor:
        first, second = (z_scores(torch.from_numpy(stats.rankdata(each, axis=0))) for each in (columns, other[:, None]))
        return (first * second).mean(0)

    likeliest = rank_correlations(rows, logits).abs().argsort(descending=True)[:_COLUMNS_TRIED]
    found = list[Tensor]()
    sizes = [rows.sum(1), rows.amax(1), rows.square().sum(1).sqrt()] if rows.shape[1] > 1 else []
    for values in (*rows[:, likeliest].T, *sizes):
        if len(levels := values.unique()) < 3:
            continue
        if found and rank_correlations(torch.stack(found, 1), values).abs().max() > _SAME_STATISTIC:
            continue
        found.append(z_scores(_dequantised(values, levels)[:, None])[:, 0])
    return [sign * values for values in found for sign in (1, -1)]


def _dequantised(values: Tensor, levels: Tensor) -> Tensor:
    """Spread tied values, as counts are, evenly over the step to the next level."""
    if 2 * len(levels) > len(values):
        return values
    steps = torch.cat([levels.diff(), levels.diff()[-1:]])
    offsets = (torch.arange(len(values), device=values.device).double() * (5**0.5 - 1) / 2) % 1
    return values + offsets * steps[torch.searchsorted(levels, values.contiguous())]


def _fit_limit(calls: _Calls) -> _Fit | None:
    """Fit selection models with an upper limit on the statistic; return the best, if it clearly beats no limit."""
    alive, new = calls[~calls.lost], calls.statistic.new_tensor
    location = alive.location.T @ alive.statistic / len(alive.lost)
    noise = regress(alive.location, alive.statistic[:, None])[1].std().clamp(min=1e-5)
    scale = new([float(noise.log())] + [0.0] * (calls.scale.shape[1] - 1))
    hazard = new([0.0, 1.0] + [0.0] * (calls.hazard.shape[1] - 2))  # the classifier as it is
    plain = _Fit((location, scale, new([0.0, 0.0]), hazard, new([]))).improved(calls)
    limit = new([float(alive.statistic.max()), -1.0])
    best = _Fit((location, scale, new([0.0, 0.0]), new([]), limit)).improved(calls)
    # Calls may also be lost at random, or by their parameters. Each term costs a nat, as in Akaike's criterion.
    for start, needed in ((new([3.0]), _CLEAR / 4), (torch.cat([new([2.0]), hazard[1:] / 2]), _CLEAR)):
        wider = _Fit((location, scale, new([0.0, 0.0]), start, limit)).improved(calls)
        best = wider if _akaike(wider) > _akaike(best) + needed else best
    return best if _akaike(best) > _akaike(plain) + _CLEAR else None


def _akaike(fit: _Fit) -> float:
    """Return the log-likelihood less the number of parameters, which is -AIC / 2."""
    return fit.log_likelihood - sum(map(len, fit.values))
