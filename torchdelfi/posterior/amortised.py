"""An amortised importance-sampling proposal: neural posterior estimation on draws from the learned likelihood.

Those draws cost no simulation. Importance weights correct the proposal (as in Dax et al. 2023), so its errors cost time
and not accuracy. It is autoregressive (RNADE: Uria et al. 2013): each parameter, given the summaries and the parameters
before it, has a mixture of logistic distributions truncated to its bounds. Unlike a small Gaussian mixture, this can
follow a thin, curved degeneracy that runs into the prior's bounds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, silu

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import finite_rows, in_chunks
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats import soap
from torchdelfi.stats.coordinates import spans_decades
from torchdelfi.stats.moments import quantile, spread
from torchdelfi.stats.regression import regress, with_constant

_HIDDEN, _COMPONENTS, _BATCH, _RATE = (40, 40), 3, 256, 0.02  # layer widths, mixture size, batch size, learning rate
_DRAWS_A_STEP, _MOST_DRAWS = 100, 150_000  # training draws per step and in all; each is used a few times
_FARTHEST = 6.0  # standard deviations at which an input is clipped
_LOG_SCALE_LIMIT = 9.0  # keeps single precision finite
# The most scales by which a component's centre may lie beyond a bound, so that some of its mass stays inside.
_OVERHANG = 4.0
_WIDENING = 1.05  # of the scales; a proposal that is too narrow costs far more than one that is too wide
_NO_BOUND = 1e6  # replaces an infinite bound, in standardised units


@dataclass(frozen=True, eq=False)
class _Scaling:
    """Standardisation of columns, after the soft logarithm asinh(x / knee) of each whose knee is positive."""

    knee: Tensor
    centre: Tensor | float = 0.0
    scale: Tensor | float = 1.0

    @classmethod
    def of(cls, rows: Tensor, knee: Tensor) -> "_Scaling":
        values = cls(knee)(rows[:4000])
        values = values.clamp(quantile(values, 0.001), quantile(values, 0.999))
        return cls(knee, values.mean(0), spread(values))

    def __call__(self, rows: Tensor) -> Tensor:
        values = torch.where(self.knee > 0, (rows / self.knee).asinh(), rows) if self.knee.any() else rows
        return (values - self.centre) / self.scale

    def inverse(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Return the original rows, and ln |d rows / d values| without the constant term `log_unit`."""
        values, is_logarithmic = self.centre + self.scale * values, self.knee > 0
        if not is_logarithmic.any():
            return values, values.new_zeros(())
        rows = torch.where(is_logarithmic, self.knee * values.sinh(), values)
        return rows, torch.hypot(rows, self.knee)[..., is_logarithmic].log().sum(-1)

    @property
    def log_unit(self) -> Tensor:
        return torch.as_tensor(self.scale).log().sum()


@dataclass(frozen=True, eq=False)
class _Logistics:
    """Mixtures of logistic distributions, truncated to two bounds. The first axis runs over the components."""

    log_weights: Tensor
    centres: Tensor
    scales: Tensor
    below: Tensor  # each component's mass below the lower bound
    masses: Tensor  # each component's mass between the bounds

    @classmethod
    def of(cls, outputs: Tensor, usual: Tensor, unit: Tensor, low: Tensor, high: Tensor) -> "_Logistics":
        logits, shifts, log_scales = outputs.unflatten(0, (3, _COMPONENTS))
        scales = unit * log_scales.clamp(-_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT).exp()
        centres = (usual + unit * shifts).clamp(low - _OVERHANG * scales, high + _OVERHANG * scales)
        below, up_to = (((edge - centres) / scales).clamp(-30, 30).sigmoid() for edge in (low, high))
        return cls(logits.log_softmax(0), centres, scales, below, (up_to - below).clamp_min(1e-6))

    def log_prob(self, values: Tensor) -> Tensor:
        z = (values - self.centres) / self.scales
        return (self.log_weights + 2 * logsigmoid(z) - z - (self.scales * self.masses).log()).logsumexp(0)

    def at(self, levels: Tensor) -> Tensor:
        """Transform uniform variates to draws. Each picks a component, and its remainder the quantile within that."""
        weights = self.log_weights.exp()
        totals = weights.cumsum(0)
        chosen = (levels > totals[:-1]).sum(0, keepdim=True)
        total, weight, below, mass, centre, scale = (
            each.gather(0, chosen)[0] for each in (totals, weights, self.below, self.masses, self.centres, self.scales)
        )
        return centre + scale * (below + mass * (1 - (total - levels) / weight).clamp(0, 1)).logit(1e-7)


class Amortised:
    """An autoregressive approximation to the posterior of any observation.

    Each parameter has a small network, which corrects a linear regression on the summaries and the earlier parameters.
    The least constrained parameters come first.
    """

    def __init__(self, target: Target, likelihood: Likelihood, random: Random) -> None:
        """Fit the scalings and the regressions, and initialise the networks.

        Args:
            target: gives the prior, and the observations whose known quantities the training draws share.
            likelihood: from which the training summaries are drawn.
            random: for the initial weights and all training draws.
        """
        self._target, self._likelihood, self._random = target, likelihood, random
        theta, summaries = self._simulated(4000)
        bounds = torch.stack([target.coordinates.low, target.coordinates.high])
        # The summaries are given as they are and in soft logarithms, as they may span decades.
        knee = quantile(summaries.abs(), 0.1).maximum(1e-6 * spread(summaries))
        self._of_summaries = [_Scaling.of(summaries, each) for each in (0 * knee, knee)]
        self._of_theta = _Scaling.of(theta, theta.amin(0) * ((bounds[0] >= 0) & spans_decades(theta)))
        x, u = self.inputs(summaries).double(), self._of_theta(theta)

        size, order, columns, units = u.shape[1], list[int](), [], []
        for _ in range(size):
            regressors = with_constant(torch.cat([x, u[:, order]], 1))
            coefficients = regress(regressors, u)[0]
            scatter = (u - regressors @ coefficients).std(0)
            order.append(max((place for place in range(size) if place not in order), key=lambda place: scatter[place]))
            columns.append(torch.nn.functional.pad(coefficients[:, order[-1]], (0, size + 1 - len(order))))
            units.append(scatter[order[-1]].clamp_min(1e-5) / 2)  # a logistic's scale is about half its deviation
        self._order, self._linear, self._units = order, torch.stack(columns).float(), torch.stack(units).float()
        self._low, self._high = self._of_theta(bounds)[:, order].clamp(-_NO_BOUND, _NO_BOUND).float()
        self._layers = soap.perceptron(size, [x.shape[1] + size, *_HIDDEN, 3 * _COMPONENTS], random)
        self._layers[-1][:, _COMPONENTS : 2 * _COMPONENTS, 0] = torch.arange(_COMPONENTS, device=x.device) - 1.0

    def _simulated(self, count: int) -> tuple[Tensor, Tensor]:
        """Return relaxed draws of the parameters, and of their summaries packed with a context."""
        observed, random = self._target.summaries, self._random
        assert observed is not None
        theta = self._target.prior.sample((count,), seed=random.seed()).to(observed.x)
        context = observed.context[random.integers(len(observed), (count,))]
        summaries = in_chunks(
            lambda *rows: self._likelihood.simulated(rows[0], random, rows[1]).packed(), theta, context
        )
        is_finite = finite_rows(summaries)
        return self._target.coordinates.relaxed(theta, random)[is_finite], summaries[is_finite]

    def inputs(self, summaries: Tensor) -> Tensor:
        """Return the networks' inputs (rows, 2 * columns) for packed summaries (rows, columns)."""
        return torch.cat([each(summaries) for each in self._of_summaries], 1).clamp(-_FARTHEST, _FARTHEST).float()

    def train(self, steps: int) -> None:
        """Continue training by maximum likelihood for `steps` steps, on new draws."""
        theta, summaries = self._simulated(min(_DRAWS_A_STEP * steps, _MOST_DRAWS))
        table, size = (
            torch.cat([self.inputs(summaries), self._of_theta(theta)[:, self._order].float()], 1),
            len(self._order),
        )
        seen = torch.ones_like(self._linear[:, 1:]).tril(table.shape[1] - size - 1)[..., None]

        def objective(layers: Sequence[Tensor]) -> Tensor:
            rows = table[self._random.integers(len(table), (_BATCH,))].T
            outputs = soap.outputs(layers, rows * seen).transpose(0, 1)
            usual = self._linear[:, :1] + self._linear[:, 1:] @ rows
            mixtures = _Logistics.of(outputs, usual, self._units[:, None], self._low[:, None], self._high[:, None])
            return mixtures.log_prob(rows[-size:]).sum() / _BATCH

        soap.ascend(self._layers, objective, steps, _RATE)

    def proposed(self, x: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Transform uniform variates to draws of the parameters.

        Args:
            x: from `inputs`, with a row for each observation.
            levels: uniform variates, of shape (observations, draws, parameters).

        Returns:
            The draws, with the shape of `levels`, and their log-density, of shape (observations, draws).
        """
        (count, draws, size), known = levels.shape, 1 + x.shape[1]
        x, levels = with_constant(x), levels.flatten(0, 1).T.float()
        u, log_density = torch.empty_like(levels), torch.zeros_like(levels[0])
        for place in range(size):
            first = torch.cat([self._linear[place, None], self._layers[0][place]])
            # The first parameter's mixture is the same for all draws.
            values = (first[:, :known] @ x.T)[..., None]
            if place:
                values = (first[:, known : known + place] @ u[:place]).view(-1, count, draws).add_(values)
            outputs = soap.outputs(
                [layer[place, None] for layer in self._layers[1:]], silu(values[1:]).flatten(1)[None]
            )
            outputs = outputs[0].view(-1, *values.shape[1:])
            outputs[2 * _COMPONENTS :] += _WIDENING - 1
            mixtures = _Logistics.of(outputs, values[0], self._units[place], self._low[place], self._high[place])
            mixtures = _Logistics(*(each.expand(-1, count, draws).flatten(1) for each in vars(mixtures).values()))
            u[place] = mixtures.at(levels[place]).clamp(self._low[place], self._high[place])
            log_density += mixtures.log_prob(u[place])
        theta, log_jacobian = self._of_theta.inverse(u[sorted(range(size), key=self._order.__getitem__)].T.double())
        return theta.view(count, draws, size), (log_density - log_jacobian - self._of_theta.log_unit).view(count, draws)


@dataclass(frozen=True, eq=False)
class Guess:
    """The amortised proposal, conditioned on the summaries of a batch of observations."""

    network: Amortised
    coordinates: Unbounded
    summaries: Summaries

    def __getitem__(self, rows: Tensor) -> "Guess":
        return Guess(self.network, self.coordinates, self.summaries[rows])

    def proposed(self, size: int, random: Random) -> tuple[Tensor, Tensor]:
        """Return quasi-random unbounded draws (observations, size, parameters), and their log-density."""
        levels = random.sobol(len(self.summaries), size, len(self.coordinates.low))
        theta, log_density = self.network.proposed(self.network.inputs(self.summaries.packed()), levels)
        z = self.coordinates.continuous.forward(theta)
        return z, log_density + self.coordinates.continuous.log_jacobian(z)
