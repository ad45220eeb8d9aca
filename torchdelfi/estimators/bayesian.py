"""A mixture density network with a posterior over its weights, fitted by Pyro's stochastic variational inference."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.groups import group_count
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random, seeded_globals
from torchdelfi.core.state import storable
from torchdelfi.estimators import network
from torchdelfi.estimators.network import Frame, MixtureNetwork
from torchdelfi.estimators.protocol import Examples, Fit
from torchdelfi.stats.mixture import EM
from torchdelfi.stats.networks import Weights, packed, unpacked

_HIDDEN = (24,)  # one narrow layer, as each weight lowers the marginal likelihood
_MEMBERS = 16  # draws of the weights, over which the likelihood is averaged
_STEPS = 2000  # of the optimiser, over which the learning rate falls twentyfold
_BATCH = 512  # large, as the draws of the weights already make the gradient noisy


@storable("bayesian_mdn")
@dataclass(frozen=True)
class BayesianMDN:
    """An MDN with a mean-field posterior on its weights (Papamakarios and Murray 2016). Pass it as `estimator=`.

    It holds no simulation out: the prior's width for each layer is fitted with the rest, and guards against
    over-fitting. The likelihood is the average over draws of the weights.

    Args:
        components: the number of Gaussians in the mixture.

    Examples:
        >>> BayesianMDN(components=3)
        BayesianMDN(components=3)
    """

    components: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "components", limits.count(self.components, "components", 1, limits.COMPONENTS))

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the posterior of the weights to the trend's residuals, and average the density over draws from it."""
        import pyro

        frame = Frame.of(examples)
        x, r = frame(examples.x, examples.theta)
        em = EM(r.double(), shrinkage=r.shape[1] + 1.0)
        start = {"mixture": network.mixture_layers([em.fit(em.start(self.components, random), 30)])}
        for part in ("shift", "scale", "gate")[: 2 + (self.components > 1)]:
            start[part] = frame.layers(part, _HIDDEN, self.components, 1, random)
        with pyro.get_param_store().scope(), seeded_globals(random.seed()), x.device, torch.enable_grad():
            weights = _infer(start, x, r, group_count(examples.groups), random)
        return Fit(MixtureNetwork(frame, weights), f"Bayesian MDN: {self.components} component(s)")


def _infer(start: Weights, x: Tensor, r: Tensor, independent: int, random: Random) -> Weights:
    """Fit a mean-field Gaussian posterior of the weights by maximising the ELBO, and return `_MEMBERS` draws.

    Args:
        start: the initial weights of one network.
        x, r: the network's inputs (rows, inputs) and the residuals (rows, summaries).
        independent: the number of independent simulations, which scales the mean log-likelihood.
        random: draws the minibatches.
    """
    import pyro
    from pyro import distributions as dist

    tensors = [tensor for layers in start.values() for tensor in layers]
    sizes = [tensor.numel() for tensor in tensors]
    flat = packed(start)[0]
    layer = torch.repeat_interleave(torch.tensor(sizes))

    def model(rows: Tensor) -> None:
        width = pyro.param("log_prior_width", lambda: flat.new_full((len(sizes),), -0.5)).exp()
        weights = unpacked(pyro.sample("weights", dist.Normal(0.0, width[layer]).to_event(1))[None], start)
        pyro.factor(
            "simulations", independent * network.residual_log_prob(weights, x[None, rows], r[None, rows]).mean()
        )

    def belief() -> dist.TorchDistribution:
        width = pyro.param("log_width", lambda: torch.full_like(flat, -5.0)).exp()
        return dist.Normal(pyro.param("centre", flat.clone), width).to_event(1)

    optimiser = pyro.optim.ClippedAdam({"lr": 2e-2, "lrd": 0.05 ** (1 / _STEPS), "clip_norm": float(independent)})
    svi = pyro.infer.SVI(
        model, lambda rows: pyro.sample("weights", belief()), optimiser, pyro.infer.TraceMeanField_ELBO()
    )
    with progress("Fitting", _STEPS) as advance, pyro.validation_enabled(False):
        for _ in range(_STEPS):
            svi.step(random.permutation(len(x))[:_BATCH])
            advance(1)
    return unpacked(belief().sample((_MEMBERS,)), start)
