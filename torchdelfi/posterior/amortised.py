"""A first guess at the posterior of any observation: neural posterior estimation on draws from the learned likelihood.

Those draws cost no simulation. The guess is only a proposal for importance sampling (as in Dax et al. 2023), so its
errors cost time and not accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core import soap
from torchdelfi.core.mixture import Mixture
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import (
    cholesky,
    covariance,
    finite_rows,
    identity,
    in_chunks,
    quantile,
    regress,
    spread,
    thinned,
    with_constant,
)
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.smc import Target

_FEWEST_OBSERVATIONS = 8  # fewer are sampled in less time than the training takes
_MOST_PARAMETERS = 24  # beyond which a covariance has too many entries for a small network
_HIDDEN, _BATCH, _RATE = (64, 64), 384, 0.02
_OUTPUTS, _MOST_COMPONENTS = 150, 4  # of the network, which sets the number of Gaussians; four hold two curved modes
# Steps of training, which then takes about a third of the whole time; the least, and the most.
_STEPS_AN_OBSERVATION, _FEWEST_STEPS, _MOST_STEPS = 0.2, 200, 6000
_DRAWS_A_STEP, _MOST_DRAWS = 60, 120_000  # so that each is used a few times
_FARTHEST = 6.0  # standard deviations at which an input is clipped
_LOG_SCALE_LIMIT = 12.0  # keeps single precision finite
_WIDENING = 1.1  # a guess that is too narrow costs far more than one that is too wide


@dataclass(frozen=True, eq=False)
class _Inputs:
    """The summaries as they are and in soft logarithms, as they may span decades; in standard units."""

    knee: Tensor
    centre: Tensor | float = 0.0
    scale: Tensor | float = 1.0

    @classmethod
    def of(cls, summaries: Tensor) -> "_Inputs":
        knee = quantile(summaries.abs(), 0.1).maximum(1e-6 * spread(summaries))
        values = torch.cat([summaries, (summaries / knee).asinh()], 1)
        values = values.clamp(quantile(values, 0.001), quantile(values, 0.999))
        return cls(knee, values.mean(0), spread(values))

    def __call__(self, summaries: Tensor) -> Tensor:
        values = torch.cat([summaries, (summaries / self.knee).asinh()], 1)
        return ((values - self.centre) / self.scale).clamp(-_FARTHEST, _FARTHEST)


@dataclass(frozen=True, eq=False)
class Amortised:
    """A mixture density network for what a linear regression on the summaries leaves of the unbounded parameters."""

    inputs: _Inputs
    coefficients: Tensor
    colour: Tensor  # of the regression's residuals
    layers: tuple[Tensor, ...]

    @classmethod
    def of(cls, target: Target, likelihood: Likelihood, random: Random) -> "Amortised | None":
        """For the observations of a target, whose known quantities the draws share. None if it would not pay."""
        size, observed = len(target.coordinates.low), target.summaries
        if observed is None or len(observed) < _FEWEST_OBSERVATIONS or size > _MOST_PARAMETERS:
            return None
        steps = round(min(_FEWEST_STEPS + _STEPS_AN_OBSERVATION * len(observed), _MOST_STEPS))
        theta = target.prior.sample((min(_DRAWS_A_STEP * steps, _MOST_DRAWS),), seed=random.seed()).to(observed)
        like = observed[random.integers(len(observed), (len(theta),))]
        summaries = in_chunks(lambda theta, like: likelihood.simulated(theta, random, like), theta, like)
        z, summaries = (rows[finite_rows(summaries)] for rows in (target.coordinates.forward(theta), summaries))
        inputs = _Inputs.of(thinned(summaries))
        x = inputs(summaries)
        coefficients = regress(with_constant(thinned(x)), thinned(z))[0]
        residuals = z - with_constant(x) @ coefficients
        colour = cholesky(covariance(residuals))
        white, x = torch.linalg.solve_triangular(colour, residuals.T, upper=False).T.float(), x.float()

        each = 1 + size + size**2
        components = max(1, min(_MOST_COMPONENTS, _OUTPUTS // each))
        layers = soap.perceptron(1, [x.shape[1], *_HIDDEN, components * each], random)
        layers[-1][0, :, 0].view(components, each)[:, 1 : 1 + size] = 0.5 * random.normal(components, size).float()

        def objective(layers: Sequence[Tensor]) -> Tensor:
            rows = random.integers(len(x), (_BATCH,))
            log_weights, means, whiten, log_scales = _components(layers, x[rows], size)
            distances = (whiten * (white[rows].T - means)[:, None]).sum(2).square().sum(1)
            # Student tails, so that one stray draw does not throw the fit.
            return (log_weights + log_scales.sum(1) - (15 + size / 2) * (distances / 30).log1p()).logsumexp(0).mean()

        soap.ascend(layers, objective, steps, _RATE)
        return cls(inputs, coefficients, colour, layers)

    def __call__(self, summaries: Tensor) -> Mixture:
        x, size = self.inputs(summaries), len(self.colour)
        log_weights, means, whiten, _ = (
            each.movedim(-1, 0).double() for each in _components(self.layers, x.float(), size)
        )
        factors = _WIDENING * torch.linalg.solve_triangular(whiten, identity(size, whiten), upper=False)
        return Mixture(log_weights, means, factors @ factors.mT).moved(
            self.colour, with_constant(x) @ self.coefficients
        )


def _components(layers: Sequence[Tensor], x: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Log-weights, means, whitening matrices and their log-diagonals, each of shape (components, ..., rows)."""
    values = soap.outputs(layers, x.T[None])[0].unflatten(0, (-1, 1 + size + size**2))
    logits, means, entries = values[:, 0], values[:, 1 : 1 + size], values[:, 1 + size :].unflatten(1, (size, size))
    log_scales = entries.diagonal(0, 1, 2).mT.clamp(-_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT)
    eye = identity(size, x)
    unit = torch.addcmul(eye[..., None], entries, (1 - eye).tril()[..., None])
    return logits.log_softmax(0), means, unit * log_scales.exp()[:, :, None], log_scales
