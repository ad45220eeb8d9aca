"""The Gaussian score estimated from simulations. A poor estimate loses information but cannot bias the posterior."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.scores.analytic import FiducialScore, Setting, gaussian_score
from torchdelfi.compression.wanted import Wanted, Wants
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import as_vector, finite_rows
from torchdelfi.stats.covariance_shrinkage import shrunk_inverse
from torchdelfi.stats.moments import covariance
from torchdelfi.stats.outliers import outlying_rows

_FEWEST = 10  # the fewest simulations for a covariance: two in each fold of its cross-validation
_SEARCH = (0.15, 0.15, 0.7)  # fractions of the simulations spent at successive fiducial points


def _estimate_score(
    fiducial: Tensor, data: Tensor, minus: Tensor, plus: Tensor, steps: Tensor, covariance_term: bool
) -> FiducialScore:
    """Estimate the Gaussian score from central finite differences and a shrinkage estimate of the covariance.

    Args:
        fiducial: of shape (parameters,).
        data: simulations at that point, of shape (simulations, values).
        minus, plus: simulations with each parameter lowered and raised, of shape (parameters, pairs, values). The two
            of a pair share their seed.
        steps: the size of each parameter's step, of shape (parameters,).
        covariance_term: whether to include the derivatives of the covariance.
    """
    data = data[finite_rows(data)]
    if len(data) < _FEWEST:
        raise InputError(f"the score needs {_FEWEST} successful simulations at the fiducial point, got {len(data)}")
    data = data[~outlying_rows(torch.arange(len(data), device=data.device).double()[:, None], data)]
    slopes, covariance_slopes = [], []
    for index, (below, above, step) in enumerate(zip(minus, plus, steps, strict=True)):
        successful = finite_rows(below - above)
        if successful.sum() < 1 + covariance_term:
            raise InputError(f"too few of the simulations that step parameter {index + 1} succeeded")
        slopes.append((above - below)[successful].mean(0) / (2 * step))
        if covariance_term:
            covariance_slopes.append((covariance(above[successful]) - covariance(below[successful])) / (2 * step))
    stacked = torch.stack(covariance_slopes) if covariance_term else None
    return gaussian_score(fiducial, data.mean(0), torch.stack(slopes, 1), shrunk_inverse(data), stacked)


@dataclass(frozen=True, eq=False)
class SimulatedScore:
    """The Gaussian score from simulations at one point, with matched seeds for its derivatives.

    Pass it as `compressor=`.

    Args:
        fiducial: that point, of shape (parameters,). By default two steps of Fisher scoring move it from the prior's
            centre towards the observation.
        simulations: its share of the budget; by default half.
        covariance_term: whether to add the information in how the covariance depends on the parameters, which needs
            many more simulations than data values.
        step: of the finite differences, in standard deviations of the prior.

    Examples:
        >>> score = SimulatedScore(fiducial=[0.3, 0.8], simulations=400)
    """

    fiducial: Any = None
    simulations: int | None = None
    covariance_term: bool = False
    step: float = 0.1

    def design(self, setting: Setting, simulations: int, budget: int, has_observation: bool) -> "ScoreDesign":
        """Validate the options, and return the plan of the score's simulations.

        Args:
            setting: the prior and the device.
            simulations: the number of simulations to use, unless the score specifies its own.
            budget: the most that it may use.
            has_observation: whether there is an observation towards which to move the fiducial point.
        """
        if not 0 < self.step <= 0.5:
            raise InputError(f"the score's step must be above 0 and at most 0.5, got {self.step}")
        total = simulations if self.simulations is None else self.simulations
        total = limits.count(total, "the score's share of the simulations", _fewest_for_a_score(setting), budget)
        search = self.fiducial is None and has_observation
        return ScoreDesign(total, setting.fiducial(self.fiducial), self.covariance_term, self.step, search)


def _fewest_for_a_score(setting: Setting) -> int:
    """Return the fewest simulations for a score: enough for a covariance, and four pairs for each derivative."""
    return 2 * _FEWEST + 8 * len(setting.parameters.varied)


class ScoreDesign(NamedTuple):
    """The settings that determine which simulations a `SimulatedScore` requests. A store keeps them in this order."""

    simulations: int
    fiducial: Tensor
    covariance_term: bool
    step: float
    search: bool  # whether to move the fiducial point towards the observation

    def build(self, setting: Callable[[], Setting]) -> Wants[Compressor]:
        """Request the simulations, and return the score compressor.

        The fiducial point moves only if there are enough simulations for a score at each step. `setting` is called anew
        each time, as it includes the observation only once a simulation has shown the layout.
        """
        fiducial, spent = self.fiducial, 0
        in_steps = self.search and self.simulations * _SEARCH[0] >= _fewest_for_a_score(setting())
        for share in _SEARCH if in_steps else (1.0,):
            size = int(share * self.simulations)
            score = yield from self._score_at(fiducial, size, setting())
            spent += size
            if self.search:
                fiducial = setting().inside(score.next_fiducial(setting()), 2 * self.step)
        return score.compressor(setting(), f"the Gaussian score from {spent:,} simulations")

    def _score_at(self, fiducial: Tensor, size: int, setting: Setting) -> Wants[FiducialScore]:
        """Request about `size` simulations at and around `fiducial`, and return the score there."""
        parameters, count = setting.parameters, len(fiducial)

        def repeated(points: Tensor, repeats: int, seed_period: int) -> Wants[tuple[Tensor, Tensor]]:
            """Request `repeats` simulations at each point. Return the points as they were run, and the outputs.

            A resumed store may have rounded the points differently.
            """
            theta, rows = yield Wanted(parameters.complete(points).repeat_interleave(repeats, 0), seed_period)
            return theta[::repeats, parameters.whole.index(parameters.varied.names)], rows

        # The derivatives of a covariance need as many simulations as the covariance; those of a mean, a fifth of all.
        pairs = max(2, size // (2 * count + 2 if self.covariance_term else 10 * count))
        (fiducial,), data = yield from repeated(fiducial[None], size - 2 * count * pairs, 0)
        extent = (parameters.varied.high - parameters.varied.low).to(fiducial)
        offsets = torch.diag(self.step * torch.minimum(setting.moments()[1].diagonal().sqrt(), extent))
        points, stepped = yield from repeated(
            setting.inside(fiducial + torch.cat([-offsets, offsets]), 0.0), pairs, pairs
        )
        minus, plus = stepped.reshape(2, count, pairs, -1)
        steps = (points[count:] - points[:count]).diagonal() / 2
        return _estimate_score(fiducial, data, minus, plus, steps, self.covariance_term)


@dataclass(frozen=True, eq=False)
class ArrayScore:
    """The Gaussian score from simulations that were already run at one point and around it. Pass it as `compressor=`.

    Args:
        fiducial: that point, of shape (parameters,).
        data: the simulations there, of shape (simulations, ...).
        minus: of shape (varied parameters, pairs, ...): those run with each parameter lowered by its step.
        plus: likewise for each raised, with the same seed in the same row.
        steps: of shape (varied parameters,).
        covariance_term: as in `SimulatedScore`.

    Examples:
        >>> noise = torch.randn(100, 20)
        >>> score = ArrayScore([0.0], noise, minus=noise[None, :5] - 0.1, plus=noise[None, :5] + 0.1, steps=[0.1])
    """

    fiducial: Any
    data: Any
    minus: Any
    plus: Any
    steps: Any
    covariance_term: bool = False

    def build(self, setting: Setting) -> Compressor:
        """Validate the arrays, and return the score compressor."""
        assert setting.read is not None
        fiducial, data = setting.fiducial(self.fiducial), setting.read(self.data, "the fiducial data")
        steps = as_vector(
            setting.parameters.varied.by_name(self.steps, "steps"), "steps", len(fiducial), setting.device
        )
        if not (steps > 0).all():
            raise InputError(f"steps must be positive, got {steps.tolist()}")
        expected = f"minus and plus must both have shape ({len(steps)}, pairs, ...), with a simulation's shape last"
        try:
            sides = [setting.read(group, "a group") for side in (self.minus, self.plus) for group in side]
        except (InputError, TypeError) as error:
            raise InputError(f"{expected}: {error}") from None
        if not len(self.minus) == len(self.plus) == len(steps) or len({side.shape for side in sides}) > 1:
            raise InputError(f"{expected}; got groups of {[len(side) for side in sides]} simulations")
        minus, plus = torch.stack(sides).chunk(2)
        score = _estimate_score(fiducial, data, minus, plus, steps, self.covariance_term)
        return score.compressor(setting, f"the Gaussian score from {len(data):,} fiducial simulations")
