"""Keeping alive the regions in which a simulation resembled the observation, though the fit rules them out.

A narrow mode may have had only one or two simulations, which a smooth fit takes for outliers. The next round looks
around each of them. If they were chance, it finds no more, and the round after that stops looking.
"""

from dataclasses import replace

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations, Summaries
from torchdelfi.core.tensors import in_chunks, thinned
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.stats.mixture import Mixture
from torchdelfi.stats.region import Ellipsoid

_REPLICAS, _RESEMBLING = 1000, 0.8  # draws of the posterior predictive, and the share of them whose region counts
_DRAWS = 2000  # of the proposal
_FAR = 1e-4  # the chance that a Gaussian draw lies as far out as a separate mode must
_RIVALS = 100  # draws from the fit at a simulation's parameters
_UNEXPLAINED = 0.1  # the share of those that may be less likely than a lookalike
_MOST_TESTED, _MOST_KEPT = 200, 8  # simulations, which bound the time
_SHARE, _MOST_SHARE = 0.12, 0.35  # of the next round, for each lookalike and for all of them


def lookalikes(
    latest: Simulations, likelihood: Likelihood, observed: Summaries, theta: Tensor, proposal: Proposal, random: Random
) -> Tensor:
    """Return the parameters (any, parameters) of the simulations that resemble the observation against the fit's odds.

    Args:
        latest: the successful simulations of the last round, with their summaries.
        likelihood: of those summaries.
        observed: one row of them.
        theta: samples of the posterior.
        proposal: for the next round. A simulation in a region that it covers is not returned.
        random: the source of every random choice.
    """
    theta = theta[:_REPLICAS]
    replicas = likelihood.sample(theta, random, observed.expand(len(theta)).context)
    is_unvisited = _is_far(proposal.coordinates.forward(latest.theta), proposal.mixture, random)
    resembles = Ellipsoid.holding(replicas, _RESEMBLING).contains(latest.x)
    if not len(rows := (is_unvisited & resembles).nonzero()[:_MOST_TESTED, 0]):
        return theta[:0]
    some, rivals = latest[rows], latest[rows.repeat(_RIVALS)]
    drawn = likelihood.sample(rivals.theta, random, rivals.context)
    least = likelihood.log_prob(drawn, rivals.theta, rivals.context).view(_RIVALS, -1).quantile(_UNEXPLAINED, 0)
    return some.theta[likelihood.log_prob(some.x, some.theta, some.context) < least]


def _is_far(z: Tensor, mixture: Mixture, random: Random) -> Tensor:
    """Return a mask of the points far from the denser half of a mixture, in widths of its heaviest component."""
    draws, whiten = mixture.sample(_DRAWS, random), mixture.whiten[mixture.log_weights.argmax()]
    core = draws[mixture.log_prob(draws).topk(_DRAWS // 2).indices] @ whiten.T
    distances = in_chunks(lambda rows: torch.cdist(rows @ whiten.T, core).amin(1), z)
    return distances.square() > stats.chi2.isf(_FAR, z.shape[1])


def also_around(proposal: Proposal, theta: Tensor) -> Proposal:
    """Give the proposal a component at each row of `theta`, as wide as its heaviest one."""
    if not len(theta):
        return proposal
    mixture, means = proposal.mixture, proposal.coordinates.forward(thinned(theta, _MOST_KEPT))
    shape = mixture.covariances[mixture.log_weights.argmax()]
    added = Mixture(torch.zeros_like(means[:, 0]).log_softmax(0), means, shape.repeat(len(means), 1, 1)).with_tails()
    share = min(_SHARE * len(means), _MOST_SHARE)
    return replace(proposal, mixture=Mixture.joined([mixture, added], means.new_tensor([1 - share, share]).log()))
