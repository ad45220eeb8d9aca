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

_COMPONENTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # tried in turn; Alsing, Wandelt and Feeney use 12
_MEMBERS = 8  # bootstrap refits, which give the size of an error to about 25%
_STEPS = 400  # of EM at most, which converges slowly where components overlap
_TOLERANCE = 2e-5  # EM stops at this gain in nats per step; ten times this leaves widths a few percent off


@storable("joint_mixture")
@dataclass(frozen=True, eq=False)
class JointMixture:
    """The likelihood of a joint Gaussian mixture: the joint density divided by the prior.

    Prior × likelihood is then the mixture's slice at the observed summaries.

    Attributes:
        prior: the prior of theta.
        joints: mixtures over (theta, summaries). The first is the fit and the rest are bootstrap refits. Their weights
            are scaled to unit mass within the prior's bounds.
        marginal: a mixture of the summaries alone, which gives a second estimate of the evidence.
        conditional: whether to divide by the mixture's own marginal of theta instead, as is needed if the simulated
            parameters may not follow the prior.
    """

    prior: Prior
    joints: tuple[Mixture, ...]
    marginal: Mixture
    conditional: bool = False

    def _log_probs(self, joints: tuple[Mixture, ...], summary: Tensor, theta: Tensor) -> Tensor:
        """Return the log-likelihood under each of the `joints`, of shape (joints, rows)."""
        points = torch.cat([theta, summary], 1)
        values = torch.stack([joint.log_prob(points) for joint in joints])
        if self.conditional:
            columns = list(range(theta.shape[1]))
            return values - torch.stack([joint.marginal(columns).log_prob(theta) for joint in joints])
        log_prior = self.prior.log_prob(theta)
        return torch.where(log_prior.isfinite(), values - log_prior, -torch.inf)

    def log_prob(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log-likelihood (rows,). Unless `conditional`, it is minus infinity outside the prior's support."""
        return self._log_probs(self.joints[:1], summary, theta)[0]

    def members(self, summary: Tensor, theta: Tensor, context: Context | None = None) -> Tensor:
        """Return the log-likelihoods (members, rows) of the bootstrap refits."""
        return self._log_probs(self.joints[1:], summary, theta)

    def sample(self, theta: Tensor, random: Random, context: Context | None = None) -> Tensor:
        """Draw one vector of summaries for each row of `theta`, from the mixture's conditional distribution."""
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
        """Fit the joint mixture by EM, refit it under the Bayesian bootstrap, and fit a mixture of the summaries."""
        points = torch.cat([examples.theta, examples.x], 1)
        needed = (self.components or 1) * (points.shape[1] + 1)
        if len(points) < needed:
            raise InputError(f"a GMM of this size needs at least {needed} simulations, got {len(points)}")
        joint, places = BoundedFit(points, examples.prior, self.floor), numbered(examples.groups)
        with progress("Fitting", _MEMBERS + 1) as advance:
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
    """The EM fit of a Gaussian mixture in whitened coordinates, truncated to the prior's bounds.

    Args:
        points: of shape (rows, columns), with any parameters in the leading columns.
        prior: gives the bounds of those columns. If None, there are no bounds.
        floor: added to the diagonal of each whitened covariance.

    Attributes:
        centre, colour: the mean and the matrix that map whitened points back to their own units.
        em: the EM algorithm on the whitened points.
    """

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
        """Run EM from `start`, and return the mixture in whitened coordinates."""
        return self.em.fit(start, _STEPS, _TOLERANCE)

    def choose(self, held: Tensor, random: Random) -> Mixture:
        """Select the number of components by the likelihood of the rows in the mask `held`.

        Return the best mixture, which is fitted to the other rows, in whitened coordinates.
        """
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
        """Convert a whitened mixture to the points' own units, scaled to unit mass within the bounds."""
        moved = mixture.moved(self.colour, self.centre)
        if self._fine_box is None:
            return moved
        return Mixture(moved.log_weights - self._fine_box.mass(mixture).log(), moved.means, moved.covariances)
