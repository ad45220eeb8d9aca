"""The classic estimator: one Gaussian mixture over parameters and summaries together."""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import numbered
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Context
from torchdelfi.core.state import storable
from torchdelfi.estimators.protocol import Examples, Fit
from torchdelfi.priors.prior import Prior
from torchdelfi.stats.linalg import cholesky
from torchdelfi.stats.mixture import EM, Box, Mixture
from torchdelfi.stats.moments import covariance

_COMPONENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # tried in turn, around the paper's 12
_MEMBERS = 8  # bootstrap refits, which give an error to a quarter
_STEPS = 400  # of EM at most, which converges slowly where components overlap
_TOLERANCE = 2e-5  # nats a step; ten times this leaves widths a few percent off


@storable("joint_mixture")
@dataclass(frozen=True, eq=False)
class JointMixture:
    """The joint density divided by the prior, so that prior × likelihood is the mixture's slice.

    The first of `joints` is the fit and the rest are bootstrap refits. Their weights are scaled to unit mass within
    the prior's bounds. `marginal` is a second mixture, of the summaries alone: the other route to the evidence.
    """

    prior: Prior
    joints: tuple[Mixture, ...]
    marginal: Mixture
    conditional: bool = False  # divide by the mixture's own density of theta, where the simulations left gaps

    def _log_probs(self, joints: tuple[Mixture, ...], summary: Tensor, theta: Tensor) -> Tensor:
        points = torch.cat([theta, summary], 1)
        values = torch.stack([joint.log_prob(points) for joint in joints])
        if self.conditional:
            columns = list(range(theta.shape[1]))
            return values - torch.stack([joint.marginal(columns).log_prob(theta) for joint in joints])
        log_prior = self.prior.log_prob(theta)
        return torch.where(log_prior.isfinite(), values - log_prior, -torch.inf)

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return self._log_probs(self.joints[:1], summary, theta)[0]

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        return self._log_probs(self.joints[1:], summary, theta)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        return self.joints[0].sample_given(list(range(theta.shape[1])), theta, random)


@storable("gmm")
@dataclass(frozen=True)
class GMM:
    """The joint Gaussian mixture of Alsing, Wandelt and Feeney (2018). Pass it as `estimator=`.

    It needs simulations drawn from the prior.

    Args:
        components: the number of Gaussians. By default it is chosen on held-out simulations.
        floor: added to the diagonal of each covariance, in coordinates where the simulations have unit covariance.

    Examples:
        >>> GMM(12)
        GMM(components=12, floor=1e-06)
    """

    components: int | None = None
    floor: float = 1e-6
    needs_prior_draws: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.components is not None:
            object.__setattr__(self, "components", limits.count(self.components, "components", 1, limits.COMPONENTS))
        if not 0 < self.floor < 1:
            raise InputError(f"the covariance floor must be between 0 and 1, got {self.floor}")

    def fit(self, examples: Examples, random: Random) -> Fit:
        points = torch.cat([examples.theta, examples.x], 1)
        needed = (self.components or 1) * (points.shape[1] + 1)
        if len(points) < needed:
            raise InputError(f"a GMM of this size needs at least {needed} simulations, got {len(points)}")
        joint, places = BoundedFit(points, examples.prior, self.floor), numbered(examples.groups)
        with progress("Fitting", _MEMBERS + 2) as advance:
            mixture = joint.choose(examples.folds(5, random) == 0, random) if self.components is None else None
            mixture = joint.fit(mixture or joint.em.start(self.components or 1, random))
            mixtures = [mixture]
            advance(1)
            for _ in range(_MEMBERS):
                weights = -random.uniform(int(places.max()) + 1).log()  # the Bayesian bootstrap
                mixtures.append(joint.em.fit(mixture, 40, _TOLERANCE, weights[places]))
                advance(1)
            alone = BoundedFit(examples.x, None, self.floor)
            marginal = alone.natural(alone.fit(alone.em.start(len(mixture.means), random)))
        follows_prior = examples.is_complete and not examples.prior.constraints
        density = JointMixture(examples.prior, tuple(map(joint.natural, mixtures)), marginal, not follows_prior)
        how = "" if self.components else ", chosen on held-out simulations"
        words = f"GMM: {len(mixture.means)} components{how}"
        return Fit(density, words, is_parametric=True, is_joint=True, follows_successes=follows_prior)


class BoundedFit:
    """EM in whitened coordinates, truncated to the prior's bounds on the leading columns."""

    def __init__(self, points: Tensor, prior: Prior | None, floor: float) -> None:
        low, high = points.new_full((2, points.shape[1]), torch.inf)
        low = -low
        if prior is not None:
            low[: len(prior)], high[: len(prior)] = prior.low.to(low), prior.high.to(low)
        bounded = low.isfinite() | high.isfinite()
        order, count = (~bounded).long().argsort(stable=True), int(bounded.sum())
        self.centre = points.mean(0)
        centred = (points - self.centre)[:, order]
        factor = cholesky(covariance(centred))
        self.colour = factor[order.argsort()]
        edges = factor[:count, :count], (low - self.centre)[bounded], (high - self.centre)[bounded]
        self._box = Box(*edges) if count else None
        self._fine_box = Box(*edges, draws=2**15) if count else None
        white = torch.linalg.solve_triangular(factor, centred.T, upper=False).T
        self.em = EM(white, floor=floor, shrinkage=1.0, box=self._box)

    def fit(self, start: Mixture) -> Mixture:
        return self.em.fit(start, _STEPS, _TOLERANCE)

    def choose(self, held: Tensor, random: Random) -> Mixture:
        """The mixture that best predicts the `held` rows."""
        points = self.em.points
        heldout, training = points[held], points[~held]
        em = EM(training, floor=self.em.floor, shrinkage=self.em.shrinkage, box=self._box)
        mixtures, scores = [], list[float]()
        for count in _COMPONENTS:
            if scores and (count * (points.shape[1] + 1) > len(training) or max(scores) > max(scores[-2:])):
                break
            mixtures.append(em.fit(em.start(count, random), _STEPS // 2, 5 * _TOLERANCE))
            scores.append(float(self.natural(mixtures[-1]).log_prob(heldout @ self.colour.T + self.centre).mean()))
        return mixtures[scores.index(max(scores))]

    def natural(self, mixture: Mixture) -> Mixture:
        """A fitted mixture in the points' own units, with unit mass within the bounds."""
        moved = mixture.moved(self.colour, self.centre)
        if self._fine_box is None:
            return moved
        return Mixture(moved.log_weights - self._fine_box.mass(mixture).log(), moved.means, moved.covariances)
