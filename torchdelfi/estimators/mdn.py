"""The default estimator: a mixture density network (Bishop 1994), grown by forward selection of its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.core import frozen, limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.groups import leaders
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.estimators import network
from torchdelfi.estimators.exponential import fit_family, scatter_follows_slope
from torchdelfi.estimators.misfit import noise_varies
from torchdelfi.estimators.network import Frame, MixtureNetwork
from torchdelfi.estimators.protocol import NO_NETWORK, Examples, Fit
from torchdelfi.selection.effort import capacity, scaled
from torchdelfi.selection.rule import CLEAR, choose, is_better
from torchdelfi.stats import networks
from torchdelfi.stats.linalg import cholesky
from torchdelfi.stats.mixture import EM, Mixture
from torchdelfi.stats.networks import FOLDS, Folds, Layers, Stopping, Weights

_HIDDEN = 24, 24  # for 1,000 simulations
_SPLIT_INTO = 3  # the components into which a single Gaussian is split when it gets a gate
_SPLIT_OFFSET = 0.3  # their random offsets, in standard deviations: enough to break the symmetry
# Group-lasso penalties, in nats of the total log-likelihood for each unit of norm. The covariance has the most outputs,
# and few vary. A strong penalty on the others would keep a network from finding a wave, or a switch between modes.
_SPARSITY = {"shift": 2.0, "scale": 20.0, "gate": 4.0}
_EM_ROWS, _EM_STEPS, _EM_TOLERANCE = 8000, 30, 1e-3  # EM need only give a start, which gradient descent then refines
_ROWS_A_NUMBER = 4  # the fewest rows for each mixture weight and each coordinate of a mean
_PARTS = {
    "shift": "a network for the mean",
    "scale": "a network for the covariance",
    "mixture": "a mixture for the noise",
    "gate": "a network for the mixture",
}


@storable("mdn")
@dataclass(frozen=True)
class MDN:
    """q(summary | theta) as a Gaussian mixture whose parameters networks give. Pass it as `estimator=`.

    It starts from a Gaussian with a sparse polynomial mean. It then tries, in turn, a network for the mean, one for
    the covariance, more components, and a network for those, and keeps each that raises the cross-validated
    likelihood significantly. Where the noise grows with the slope of the mean, as that of counts does, it also tries
    one network for both. The five cross-validation fits are averaged.

    Args:
        components: the most Gaussians in the mixture.
        hidden: the width of each hidden layer of each network. By default there are two, of 24 units for 1,000
            simulations, 48 for 10,000, and at most 72.
        grow: False trains all the networks and all the components at once, whether or not the simulations reward them.

    Examples:
        >>> MDN(components=4, hidden=[64, 64, 64])
        MDN(components=4, hidden=(64, 64, 64), grow=True)
    """

    components: int = 16
    hidden: Sequence[int] | None = None
    grow: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.grow, bool):
            raise InputError(f"grow must be True or False, got {self.grow!r}")
        object.__setattr__(self, "components", limits.count(self.components, "components", 1, limits.COMPONENTS))
        if self.hidden is None:
            return
        if not isinstance(self.hidden, list | tuple) or not 0 < len(self.hidden) <= limits.LAYERS:
            raise InputError(f"hidden must list the widths of 1 to {limits.LAYERS} layers, got {self.hidden!r}")
        widths = tuple(limits.count(width, "a layer's width", 1, limits.WIDTH) for width in self.hidden)
        object.__setattr__(self, "hidden", widths)

    @property
    def adapts(self) -> bool:
        """Return whether the family of the density may be chosen from the simulations, which `grow` allows."""
        return self.grow

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit the density by forward selection of its parts, or with all parts at once if `grow` is False."""
        growth = _Growth(self, examples, random)
        if not self.grow:
            with progress("Fitting", 1) as advance:
                growth.train_all()
                advance(1)
            return growth.result()
        varies = noise_varies(examples[leaders(examples.groups)], random)
        with progress("Fitting", len(_PARTS)) as advance:
            for part in _PARTS:
                if part == "mixture" or varies or growth.kept:
                    growth.try_out(growth.extended(part))
                advance(1)
        fits = {growth.result(): growth.heldout - examples.start.optimism}
        if scatter_follows_slope(examples):
            family, heldout = fit_family(examples, random, _stopping(examples))
            words = "MDN: a Gaussian with the mean and covariance of an exponential family"
            fits[Fit(family, words, frozen.SHARED_DATA)] = heldout
        return choose(fits, fits.__getitem__, examples.groups)


def _stopping(examples: Examples) -> Stopping:
    """Return the early-stopping rule, scaled by the numbers of summaries and of simulations."""
    return Stopping(examples.effort.checks, Stopping.progress * examples.x.shape[1], length=capacity(len(examples)))


class _Growth:
    """The state of the forward selection: the best networks so far, and their held-out log-likelihoods."""

    def __init__(self, sizes: MDN, examples: Examples, random: Random) -> None:
        self._sizes, self._random = sizes, random
        self._hidden = tuple(sizes.hidden or scaled(_HIDDEN, len(examples)))
        self._stopping = replace(_stopping(examples), may_stay=sizes.grow)
        self.frame, self._folds = Frame.of(examples), Folds.of(examples.groups)
        self._inputs, self._residuals = self.frame(examples.x, examples.theta)
        self.weights = {"mixture": network.mixture_layers([self.frame.gaussian()] * FOLDS)}
        self._heldout = self._folds.scores(self._score, self.weights)

    @property
    def components(self) -> int:
        """Return the number of Gaussians in the current mixture."""
        return self.weights["mixture"][0].shape[1]

    @property
    def kept(self) -> set[str]:
        """Return the names of the parts that have been accepted. A single Gaussian does not count as a mixture."""
        return {part for part in self.weights if part != "mixture" or self.components > 1}

    @property
    def heldout(self) -> Tensor:
        """Return each simulation's log-likelihood under the member that did not train on it, of shape (rows,)."""
        return self._heldout + self.frame.log_jacobian

    def _score(self, weights: Weights, rows: Tensor) -> Tensor:
        return network.residual_log_prob(weights, self._inputs[rows], self._residuals[rows])

    def result(self) -> Fit:
        """Return the current model as a fit, which is the trend itself if no part was accepted."""
        trend, kept = self.frame.trend, [words for part, words in _PARTS.items() if part in self.kept]
        description = "MDN" if self.kept - {"mixture"} else NO_NETWORK
        description += f": a Gaussian with a polynomial mean of {len(trend.exponents)} terms"
        if not kept:
            return Fit(trend, description, is_parametric=True, holds_everywhere=True)
        description += f", then {', '.join(kept)}" + f" ({self.components} components)" * (self.components > 1)
        return Fit(MixtureNetwork(self.frame, self.weights), description, frozen.SHARED_DATA)

    def _trained(self, start: Weights) -> Weights:
        """Return the weights after training from `start`, with a sparsity penalty and early stopping."""
        sparsity = {part: _SPARSITY[part] for part in start if part != "mixture"}
        return networks.descend(
            start,
            self._score,
            sparsity,
            self._folds,
            self._random,
            self._stopping,
        )

    def train_all(self) -> None:
        """Train every part at once, and keep the result without a test."""
        for part in ("scale", "gate"):
            self.weights = self.extended(part, self._sizes.components) or self.weights
        self.weights = self._trained(self.weights)

    def try_out(self, start: Weights | None) -> None:
        """Train from a start, and keep the result if it predicts the held-out rows better."""
        if start is None:
            return
        weights = self._trained(start)
        heldout = self._folds.scores(self._score, weights)
        if is_better(heldout, self._heldout, self._folds.groups):
            self.weights, self._heldout = weights, heldout

    def extended(self, part: str, split_into: int = _SPLIT_INTO) -> Weights | None:
        """Return the initial weights of the model with one more part, or None if that part cannot be added.

        A network for the mean is added too, so that the mean can adjust to the new part. For a gate, a single Gaussian
        is first split into at most `split_into` components.
        """
        weights = dict(self.weights)
        if part in ("mixture", "gate") and self._sizes.components == 1:
            return None
        if part == "mixture":
            if (mixture := self._fitted_mixture()) is None:
                return None
            weights["mixture"] = mixture
        elif part == "gate" and self.components == 1:
            copies = min(split_into, self._sizes.components)
            logits, offsets, log_scales, lower = (layer.repeat_interleave(copies, 1) for layer in weights["mixture"])
            offsets = offsets + _SPLIT_OFFSET * self._random.normal(*offsets.shape).float() / log_scales.exp()
            weights["mixture"] = (logits, offsets, log_scales, lower)
        count = weights["mixture"][0].shape[1]
        for name in ("shift", part):
            if name not in weights:
                weights[name] = self.frame.layers(name, self._hidden, count, FOLDS, self._random)
        return weights

    def _fitted_mixture(self) -> Layers | None:
        """Fit a mixture to each member's standardised residuals by EM, doubling the components while that helps.

        Return None if no mixture is clearly better than one Gaussian on held-out rows.
        """
        rows, most = self._folds.training[:, :_EM_ROWS], self._sizes.components
        noise = network.standardised(self.weights, self._inputs[rows], self._residuals[rows])[0].double()
        size, factor = noise.shape[1], cholesky(self.frame.gaussian().covariances[0])
        fits = [EM(torch.linalg.solve(factor, points).T, shrinkage=size + 1.0) for points in noise]
        best, record = None, self._heldout

        def layers_of(mixtures: list[Mixture]) -> Layers:
            return network.mixture_layers([mixture.moved(factor, torch.zeros_like(factor[0])) for mixture in mixtures])

        for count in (min(2**power, most) for power in range(1, (most - 1).bit_length() + 1)):
            if count * (size + 1) * _ROWS_A_NUMBER > rows.shape[1]:
                break
            fitted = (em.fit(em.start(count, self._random), _EM_STEPS, _EM_TOLERANCE) for em in fits)
            first = next(fitted)
            if best is None and not self._helps_the_first_member(layers_of([first] * FOLDS)):
                if count > 2:
                    break
                continue
            layers = layers_of([first, *fitted])
            heldout = self._folds.scores(self._score, self.weights | {"mixture": layers})
            # The first mixture must be clearly better than none, and a larger one only better.
            if is_better(heldout, record, self._folds.groups, CLEAR if best is None else 0.0):
                best, record = layers, heldout
            elif count > 2:
                break
        return best

    def _helps_the_first_member(self, mixture: Layers) -> bool:
        """Test whether the mixture raises the first member's held-out log-likelihood.

        One that does not would seldom gain clearly over all members, so the others need no fit.
        """
        rows = self._folds.heldout[:, :_EM_ROWS]
        return bool(self._score(self.weights | {"mixture": mixture}, rows)[0].mean() > self._heldout[rows[0]].mean())
