"""Exact posteriors for models that have a likelihood: by quadrature, and by Pyro's NUTS."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdelfi.compression.scores.analytic import derivatives
from torchdelfi.core.seeding import Random, seeded_globals
from torchdelfi.core.tensors import CPU, as_tensor, in_chunks
from torchdelfi.priors.parameters import Parameters
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats.densities import LOG_2PI
from torchdelfi.stats.linalg import cholesky, identity, log_diagonal, principal_axes, whitening
from torchdelfi.stats.regression import regress, with_constant

_CELLS = {1: 2000, 2: 240, 3: 64}  # along each axis
_RANGE = 18.0  # the grid covers where the log density is within this of its peak


class Quadrature:
    """The posterior of data ~ N(mean(theta), covariance), for a mean that is linear in the parameters `linear`.

    Those with Gaussian priors are integrated analytically and the others, at most three, on a grid. With a linear
    `compressor`, it is the posterior and the evidence of the summaries. `mean` and `std` leave out the nuisances.
    """

    def __init__(
        self,
        mean: Callable[[Tensor], Tensor],
        noise: Any,
        parameters: Parameters,
        linear: Sequence[str],
        observed: Any,
        compressor: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        prior, names = parameters.varied, self.gridded(parameters, linear)
        self._prior, self._grid_at = prior.marginal(names), prior.index(names)
        self._linear_at = [i for i in range(len(prior)) if i not in self._grid_at]
        self._order = [(self._grid_at + self._linear_at).index(i) for i in prior.index(parameters.inferred.names)]
        self._centre, scatter = prior.moments
        self._function = lambda varied: mean(parameters.complete(varied))
        data, noise = as_tensor(observed, "observed", CPU).flatten(), as_tensor(noise, "covariance", CPU)
        matrix = identity(len(data), data)
        if compressor is not None:
            matrix = (compressor(data + matrix) - compressor(data)).cpu().T
            noise = matrix @ noise @ matrix.T

        draws = self._prior.sample((300,), seed=0)
        self._origin, slopes = derivatives(self._function, self._varied(draws[:1])[0], "the mean")
        design, scatter = matrix @ slopes[self._linear_at].T, scatter[self._linear_at][:, self._linear_at]
        whiten = whitening(noise + design @ scatter @ design.T)
        gain, white = whiten @ design @ scatter, whiten @ matrix
        self._scatter = scatter - gain.T @ gain
        # The mean moves within a few directions only, so each grid point needs only its projections on those.
        axes = principal_axes((self._function(self._varied(draws)) - self._origin) @ white.T)[1]
        self._rank, self._projection = axes.shape[1], white.T @ torch.cat([axes, gain], 1)
        residual = white @ (data - self._origin)
        self._data = (data - self._origin) @ self._projection
        unseen = residual.square().sum() - self._data[: self._rank].square().sum()
        self._constant = log_diagonal(whiten) - 0.5 * (unseen + len(whiten) * LOG_2PI)
        self._integrate()

    @staticmethod
    def gridded(parameters: Parameters, linear: Sequence[str]) -> list[str]:
        return [n for n in parameters.varied.names if n not in linear or not parameters.varied.is_gaussian(n)]

    def _varied(self, points: Tensor) -> Tensor:
        varied = self._centre.repeat(len(points), 1)
        varied[:, self._grid_at] = points
        return varied

    def _evaluate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """ln(prior × marginal likelihood), and the conditional mean of the linear parameters."""

        def projected(rows: Tensor) -> Tensor:
            return self._data - (self._function(self._varied(rows)) - self._origin) @ self._projection

        residuals, shifts = in_chunks(projected, points, size=500).tensor_split([self._rank], 1)
        log_density = self._prior.log_prob(points) + self._constant - 0.5 * residuals.square().sum(1)
        return log_density.nan_to_num(-math.inf, neginf=-math.inf), self._centre[self._linear_at] + shifts

    def _integrate(self) -> None:
        centre, scatter = self._prior.moments
        reach = 8 * scatter.diagonal().sqrt()
        low, high = self._prior.low.maximum(centre - reach), self._prior.high.minimum(centre + reach)
        for cells in (_CELLS[len(low)] // 2, _CELLS[len(low)]):
            self._cell = (high - low) / cells
            steps = torch.arange(cells, dtype=low.dtype, device=CPU) + 0.5
            self._points = low + self._cell * torch.cartesian_prod(*[steps] * len(low)).reshape(-1, len(low))
            self._log_density, linear = self._evaluate(self._points)
            first, last = self._points[self._log_density > self._log_density.max() - _RANGE].aminmax(dim=0)
            low, high = low.maximum(first - 2 * self._cell), high.minimum(last + 2 * self._cell)
        self.log_evidence = float(self._log_density.logsumexp(0) + self._cell.log().sum())
        weights, values = self._log_density.softmax(0), torch.cat([self._points, linear], 1)
        mean = weights @ values
        variance = weights @ (values - mean).square() + torch.cat([0 * low, self._scatter.diagonal()])
        self.mean, self.std = mean[self._order], variance.sqrt()[self._order]

    def sample(self, sample_shape: Sequence[int], *, seed: int = 0) -> Tensor:
        """Draws from the grid's cells, corrected by Metropolis-Hastings steps for the variation within a cell."""
        size, random = math.prod(sample_shape), Random(seed, CPU)
        theta, excess = self._points.new_zeros(size, len(self._centre)), self._points.new_full((size,), -math.inf)
        for _ in range(4):
            cells = random.choice(self._log_density, size)
            points = self._points[cells] + self._cell * (random.uniform(size, len(self._cell)) - 0.5)
            log_density, linear = self._evaluate(points)
            if self._linear_at:
                linear = linear + random.normal(*linear.shape) @ cholesky(self._scatter).T
            tried = log_density - self._log_density[cells]
            moved = random.uniform(size).log() < tried - excess
            theta[moved], excess[moved] = torch.cat([points, linear], 1)[moved], tried[moved]
        return theta[:, self._order].reshape(*sample_shape, -1)


def _straightening(rough: Tensor) -> Callable[[Tensor], Tensor]:
    """A map from roughly standard normal points to ones like the rough samples, which may follow a curved ridge.

    Each coordinate is shifted by a regression on the earlier ones, so the Jacobian is a constant.
    """

    def features(white: Tensor) -> Tensor:
        bent = torch.tanh(white / 2)
        return torch.stack([white, bent, bent**2, bent**3, bent**4], -1).flatten(-2)

    white, size = torch.zeros_like(rough), rough.shape[1]
    matrix, scale = rough.new_zeros(1 + 5 * size, size), rough.new_ones(size)
    for i in range(size):
        known = with_constant(features(white[:, :i]))
        matrix[: known.shape[1], i : i + 1], left = regress(known, rough[:, i : i + 1])
        scale[i] = left.std()
        white[:, i] = left[:, 0] / scale[i]
    return lambda point: matrix[0] + features(point) @ matrix[1:] + scale * point


def nuts(log_likelihood: Callable[[Tensor], Tensor], prior: Prior, near: Tensor, samples: int, seed: int = 0) -> Tensor:
    """One chain of Pyro's NUTS. The rough samples `near` set only its start and the shape of its coordinates."""
    from pyro.infer import MCMC, NUTS

    coordinates = Unbounded.of(prior, CPU)
    curved = _straightening(coordinates.forward(near))

    def potential(state: dict[str, Tensor]) -> Tensor:
        z = curved(state["white"])
        theta = coordinates.backward(z)
        return -(prior.log_prob(theta) + coordinates.log_jacobian(z) + log_likelihood(theta))

    kernel = NUTS(potential_fn=potential, adapt_mass_matrix=False, max_tree_depth=6, target_accept_prob=0.9)
    chain = MCMC(kernel, samples, min(200, samples // 3), {"white": torch.zeros_like(near[0])}, disable_progbar=True)
    with seeded_globals(seed):
        chain.run()
    return coordinates.backward(curved(chain.get_samples()["white"]))
