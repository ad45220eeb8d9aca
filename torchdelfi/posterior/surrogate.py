"""A surrogate for a costly log-likelihood, such as a sum over thousands of objects, which a sampler can afford.

Small networks are fitted to exact values around the posterior (as in Graff et al. 2012). Sampling and fitting alternate
while the likelihood's power rises to one, and each fit is tested on the points that it proposes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.posterior import smc
from torchdelfi.posterior.factors import FEW, LogLikelihood
from torchdelfi.posterior.smc import Target
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.stats import soap
from torchdelfi.stats.moments import quantile
from torchdelfi.stats.partition import Partition
from torchdelfi.stats.region import Ellipsoid
from torchdelfi.stats.regression import quadratic_features, regress

_WIDER = 0.35  # the power at which half of a design is drawn, which widens a Gaussian by 1.7
_GROWTH = 3.0  # of the power from one stage to the next
_POINTS_A_TERM, _DESIGN = 7, (150, 1500)  # of a design, for each term of a quadratic; and the limits on its size
_PARTICLES, _JUMPS = 400, 2.0  # the fewest of a search, which find a mode that holds a few percent; and their moves
_TAIL = 1e-4  # the share of a Gaussian posterior beyond the region in which the fit is used as it is
# The rms errors of the log-likelihood at which a fit is final, which costs 0.02 nats; at which it shows where to look
# at a higher power; and at which a single one is clipped.
_ACCURATE, _USABLE, _WORST = 0.2, 3.0, 10.0
_MOST_TRIES, _MOST_STAGES = 4, 20  # further fits at the full precision, and fits in all
_LINEAR = 6.0  # interquartile ranges from the median, beyond which an input is taken in logarithms
_MEMBERS, _HIDDEN, _BATCH, _RATE = 2, (48, 48), 256, 0.02  # the lower member counts, so that no false peak is sought
_STEPS = 500, 1500  # of a fit on the way, and of a final one
_GAIN = 5.0  # nats for a network's output of one


@dataclass(frozen=True, eq=False)
class _Mode:
    """The surrogate around one mode: a quadratic, plus networks for its residuals.

    Beyond its region it keeps the value at the edge, less a penalty.
    """

    middle: Tensor
    scale: Tensor
    region: Ellipsoid
    radius: float  # of the region, in standard deviations
    unit: float  # of the values
    coefficients: Tensor
    layers: tuple[Tensor, ...]

    @classmethod
    def of(
        cls, points: Tensor, values: Tensor, depths: Tensor, power: float, fewest: int, steps: int, random: Random
    ) -> "_Mode":
        """Fit the `values` at some points, most accurately where their tempered posterior's `depths` are small."""
        middle, scale = points.median(0).values, _LINEAR * (quantile(points, 0.75) - quantile(points, 0.25)) + 1e-300
        x, depths = ((points - middle) / scale).asinh(), depths - depths.min()
        bulk = max(float(stats.chi2.isf(_TAIL, x.shape[1])) / 2, float(depths.kthvalue(max(1, fewest)).values))
        region, weights = (
            Ellipsoid.holding(x[depths <= bulk], 1.0),
            1 / (1 + (2 * depths / bulk).square()),
        )
        radius = float(x.shape[1] / region.radii(x[depths <= bulk]).square().mean()) ** 0.5
        z, y = (x - region.centre) @ region.whiten.T * radius, power * values
        terms = quadratic_features(z, products=True)
        coefficients = regress(weights[:, None] * terms, (weights * y)[:, None])[0][:, 0]
        layers = soap.perceptron(_MEMBERS, [x.shape[1], *_HIDDEN, 1], random)
        inputs, residuals, depths = z.float() / 2, (y - terms @ coefficients).float(), depths.float()

        def objective(leaves: Sequence[Tensor]) -> Tensor:
            """Compare the depths on a scale that turns logarithmic, so a deep point need only be predicted as deep."""
            rows = random.integers(len(inputs), (_MEMBERS, _BATCH))
            predicted = depths[rows] + residuals[rows] - _GAIN * soap.outputs(leaves, inputs[rows].mT)[:, 0]
            errors = bulk / 2 * ((2 * predicted / bulk).asinh() - (2 * depths[rows] / bulk).asinh())
            return -(errors.square() + _ACCURATE**2).sqrt().sum() / _BATCH

        soap.ascend(layers, objective, steps, _RATE)
        return cls(middle, scale, region, radius, 1 / power, coefficients, layers)

    def radii(self, points: Tensor) -> Tensor:
        return self.region.radii(((points - self.middle) / self.scale).asinh())

    def __call__(self, points: Tensor) -> Tensor:
        z = (((points - self.middle) / self.scale).asinh() - self.region.centre) @ self.region.whiten.T
        radii = z.norm(dim=1).clamp_min(1)
        z = z * (self.radius / radii[:, None])
        each = _GAIN * soap.outputs(self.layers, (z.T.float() / 2).expand(_MEMBERS, -1, -1))[:, 0].double()
        values = quadratic_features(z, products=True) @ self.coefficients + each.amin(0)
        return self.unit * (values - self.radius**2 * (radii.square() - 1) / 2)


@dataclass(frozen=True, eq=False)
class Surrogate:
    """An interpolation of a log-likelihood, from theta (rows, parameters) to (rows,).

    Attributes:
        varied: a mask of the parameters that are not fixed.
        cells, modes: a partition of those, with a fit for each cell.
        error: the rms difference from the exact log-likelihood at new points of the posterior.
    """

    varied: Tensor
    cells: Partition
    modes: tuple[_Mode, ...]
    error: float = math.inf

    @classmethod
    def of(
        cls, theta: Tensor, values: Tensor, depths: Tensor, power: float, latest: int, is_final: bool, random: Random
    ) -> "Surrogate":
        """Fit the `values` at `theta`, whose `depths` are minus the log posterior, with the likelihood at a `power`.

        The `latest` so many points show where the modes are.
        """
        varied, is_finite = theta.amax(0) > theta.amin(0), values.isfinite() & depths.isfinite()
        values = values.where(is_finite, values[is_finite].min() - _WORST / power)
        points, depths = theta[:, varied], depths.where(is_finite, depths[is_finite].max() + _WORST)
        cells = Partition.of(points[-latest:])
        modes = (
            _Mode.of(
                points[rows],
                values[rows],
                depths[rows],
                power,
                int(rows[-latest:].sum()) // 3,
                _STEPS[is_final],
                random,
            )
            for rows in cells.masks(points)
        )
        return cls(varied, cells, tuple(modes))

    def _by_mode(self, function: Callable[[_Mode, Tensor], Tensor], theta: Tensor) -> Tensor:
        points = theta[:, self.varied]
        values = torch.full_like(theta[:, 0], torch.nan)
        for mode, rows in zip(self.modes, self.cells.masks(points), strict=True):
            values[rows] = function(mode, points[rows])
        return values

    def __call__(self, theta: Tensor) -> Tensor:
        return self._by_mode(_Mode.__call__, theta)

    def covers(self, theta: Tensor) -> Tensor:
        """Return a mask of the points that lie within the design."""
        return self._by_mode(_Mode.radii, theta) <= 1


@dataclass(frozen=True, eq=False)
class Emulation:
    """The search for a surrogate of one factor of a posterior.

    Attributes:
        prior: of the posterior's parameters.
        own: selects the factor's parameters from those.
        others: the log-likelihood of the other factors, from all parameters.
        random: for every draw.
        weight: the power of this factor in the posterior.
    """

    prior: Prior
    own: Callable[[Tensor], Tensor]
    others: Callable[[Tensor], Tensor]
    random: Random
    weight: float = 1.0

    def _with_others(self, values: Tensor, theta: Tensor) -> Tensor:
        """Return the log-likelihood of all factors at `theta`, given this one's `values` there."""
        return self.weight * values + self.others(theta)

    def _draws(self, function: Callable[[Tensor], Tensor], power: float, size: int, jumps: float = _JUMPS) -> Tensor:
        """Return distinct draws from the posterior with `function` as this factor, and all factors at a `power`."""
        coordinates = Unbounded.of(self.prior, self.random.device)
        target = Target(
            self.prior, coordinates, lambda theta: self._with_others(function(self.own(theta[0])), theta[0])[None]
        )
        z = smc.temper(target, max(_PARTICLES, size), self.random, jumps, power)[0].z[0].unique(dim=0)
        return coordinates.backward(z[self.random.permutation(len(z))[:size]])

    def _design(self, surrogate: Surrogate, power: float, size: int) -> Tensor:
        """Return a third of draws from the posterior at a power, a half from a wider one, and a sixth of probes.

        The probes are random steps from the first. Unlike any draw, they can cross a wall that the surrogate invents.
        """
        narrow, coordinates = self._draws(surrogate, power, size // 3), Unbounded.of(self.prior, self.random.device)
        z = coordinates.forward(narrow)
        probes = coordinates.backward(z + (z.roll(1, 0) - z.roll(2, 0)) / z.shape[1] ** 0.5)
        probes = probes.where(self.prior.log_prob(probes).isfinite()[:, None], narrow)[: size // 6]
        return torch.cat([narrow, self._draws(surrogate, _WIDER * power, size // 2), probes])

    def run(self, exact: LogLikelihood, surrogate: Surrogate | None) -> tuple[LogLikelihood, Surrogate | None]:
        """Return the likelihood as prepared for the posterior, and its surrogate unless that is too poor to use.

        An earlier `surrogate` is kept if it passes the test under this posterior.
        """
        count = self.own(self.prior.low[None].to(self.random.device)).shape[1]
        size = min(max(_POINTS_A_TERM * (count + 1) * (count + 2) // 2, _DESIGN[0]), _DESIGN[1])
        is_final = surrogate is not None
        if surrogate is None:
            power = min(1.0, FEW / exact.count)
            theta = self._draws(exact.rough, _WIDER * power, min(size, _PARTICLES), _JUMPS / 2)
            exact = exact.near(self.own(theta), False, self.random)
        else:
            power, theta = 1.0, self._design(surrogate, 1.0, size)
        known, tries = (theta[:0], theta[:0, 0]), 0
        for _ in range(_MOST_STAGES):
            values = exact.log_prob(self.own(theta)).nan_to_num(-math.inf, -math.inf, -math.inf)
            if not values.isfinite().any():
                raise smc.NoLikelihood(smc.NO_LIKELIHOOD)
            error = 0.0 if surrogate is None else self._error(surrogate, theta, values, power)
            if is_final and surrogate is not None:
                surrogate, tries = replace(surrogate, error=error), tries + 1
                if error < _ACCURATE or tries > _MOST_TRIES:
                    break
                is_final = error < _USABLE
            known = torch.cat([known[0], theta]), torch.cat([known[1], values])
            if not is_final and power == 1 and error < _USABLE:
                final, is_final = exact.near(self.own(theta), True, self.random), True
                if final is not exact:
                    exact, known = final, (theta, final.log_prob(self.own(theta)))
            depths = -self.prior.log_prob(known[0]) - power * self._with_others(known[1], known[0])
            surrogate = Surrogate.of(
                self.own(known[0]), known[1], depths, self.weight * power, len(theta), is_final, self.random
            )
            power = min(1.0, power * (_GROWTH if error < _USABLE else 1))
            theta = self._design(surrogate, power, size)
        assert surrogate is not None
        is_smooth = values.isfinite().all()  # else a wall is near, whose place the design gives only roughly
        return exact, surrogate if (surrogate.error < _ACCURATE and is_smooth) or exact.needs_surrogate else None

    def _error(self, surrogate: Surrogate, theta: Tensor, values: Tensor, power: float) -> float:
        """Return the rms error of the surrogate, weighted by the posterior that it gives and by the exact one.

        The first third of the design is drawn from the first. The rest shows any mass that the surrogate has missed.
        A probe counts if the exact posterior is as high there as at most of the first third.
        """
        narrow, wide, probes = (
            slice(len(theta) // 3),
            slice(len(theta) // 3, -(count := len(theta) // 6)),
            slice(-count, None),
        )
        predicted = surrogate(self.own(theta))
        errors = power * self.weight * (values - predicted)
        errors = (errors - errors[narrow].nan_to_num().median()).clamp(-_WORST, _WORST)
        weights = ((1 - _WIDER) * power * self._with_others(predicted, theta) + errors)[wide].softmax(0)
        heights = self.prior.log_prob(theta) + power * self._with_others(values, theta)
        missed = errors[probes].square().where(heights[probes] > heights[narrow].median(), 0).mean()
        return float(missed.maximum((errors[narrow].square().mean() + weights @ errors[wide].square()) / 2).sqrt())
