"""The default estimator: a mixture density network that grows only as far as held-out simulations reward it."""

from dataclasses import dataclass

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.core import networks
from torchdelfi.core.groups import leaders
from torchdelfi.core.mixture import EM, Mixture
from torchdelfi.core.networks import FOLDS, Folds, Layers, Weights
from torchdelfi.core.progress import progress
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import cholesky, thinned, with_constant, z_scores
from torchdelfi.estimators import network
from torchdelfi.estimators.network import Frame, MixtureNetwork
from torchdelfi.estimators.protocol import SHARED_DATA, Examples, Fit

HIDDEN = (48, 48)
_COMPONENTS = (2, 4, 8, 16)
_SPLIT_INTO = 3
_SPARSITY = 1.0
_DRAFT_STEPS = 500
_RUNGS = {
    "shift": "a network for the mean",
    "scale": "a network for the covariance",
    "mixture": "a mixture for the noise",
    "gate": "a network for the mixture",
}


@storable("mdn")
@dataclass(frozen=True)
class MDN:
    """q(summary | theta) as a Gaussian mixture whose parameters networks give.

    It starts from a Gaussian with a sparse polynomial mean. It then tries, in turn, a network for the mean, one for
    the covariance, more components, and a network for those, and keeps each that raises the cross-validated
    likelihood significantly. The five cross-validation fits are averaged.
    """

    def fit(self, examples: Examples, random: Random) -> Fit:
        ladder = _Ladder(examples, random)
        varies = _varies(examples[leaders(examples.groups)], random)
        if varies and isinstance(examples.earlier, MixtureNetwork):
            ladder.climb(ladder.carried_over(examples.earlier))
        with progress("Fitting", len(_RUNGS)) as advance:
            for rung in _RUNGS:
                is_new = "gate" not in ladder.kept if rung == "mixture" else rung not in ladder.kept
                if is_new and (varies or ladder.kept or rung == "mixture"):
                    ladder.climb(ladder.extended(rung))
                advance(1)
        kept = [words for rung, words in _RUNGS.items() if rung in ladder.kept]
        trend = examples.start.trend
        description = f"MDN: a Gaussian with a polynomial mean of {len(trend.exponents)} terms"
        if not kept:
            return Fit(trend, description)
        count = ladder.weights["mixture"][0].shape[1]
        description += f", then {', '.join(kept)}" + (f" ({count} components)" if count > 1 else "")
        return Fit(MixtureNetwork(ladder.frame, ladder.weights), description, SHARED_DATA)


def _varies(examples: Examples, random: Random) -> bool:
    """A quick score test: whether the residuals' first three moments depend on theta, so that a network could help."""
    trend, theta = examples.start.trend, thinned(examples.theta)
    z, x, size = (thinned(examples.start.residuals) @ trend.whiten[0].T).clamp(-8, 8), trend.inputs(theta), len(theta)
    row, column = network.pairs(z.shape[1], z.device)
    moments = torch.cat([z, z**2, z**3 - 3 * z, z[:, row] * z[:, column]], 1)
    moments = z_scores(moments)
    x = z_scores(x)
    waves = torch.cos(x @ random.normal(x.shape[1], 48) * 2 / x.shape[1] ** 0.5 + 6.3 * random.uniform(48))
    features = with_constant(torch.cat([x, x**2, waves], 1))[:, : size // 4]
    explained = (torch.linalg.qr(features).Q.T @ moments).square().cumsum(0)
    for count in {min(2 * x.shape[1], len(explained) - 1), len(explained) - 1}:
        alone, together = float(explained[count].max()), float(explained[count, : 2 * z.shape[1]].sum())
        for chi2, freedom in ((alone, count), (together, 2 * z.shape[1] * count)):
            if chi2 > max(stats.chi2.isf(0.01 / moments.shape[1], freedom), freedom + 2e-3 * size):
                return True
    return False


class _Ladder:
    """The best networks so far, and the starting points of larger ones."""

    def __init__(self, examples: Examples, random: Random) -> None:
        self.random, self._steps = random, _DRAFT_STEPS if examples.draft else networks.MOST_STEPS
        self.frame = Frame.of(examples)
        self.x, self.r = self.frame(examples.summary, examples.theta)
        self.folds = Folds.of(examples.groups)
        self.weights = {"mixture": network.mixture_layers([self.frame.gaussian()] * FOLDS)}
        self.heldout = self.folds.scores(self.score, self.weights)

    def score(self, weights: Weights, rows: Tensor) -> Tensor:
        return network.residual_log_prob(weights, self.x[rows], self.r[rows])

    @property
    def kept(self) -> set[str]:
        return {part for part in self.weights if part != "mixture" or self.weights[part][0].shape[1] > 1}

    def climb(self, start: Weights | None) -> None:
        """Train from a start, and keep the result if it predicts the held-out rows better."""
        if start is None:
            return
        sparsity = {part: _SPARSITY for part in start if part != "mixture"}
        weights = networks.descend(start, self.score, sparsity, self.folds, self.random, self._steps)
        heldout = self.folds.scores(self.score, weights)
        if networks.gains(heldout, self.heldout, self.folds.groups):
            self.weights, self.heldout = weights, heldout

    def carried_over(self, earlier: MixtureNetwork) -> Weights | None:
        """Earlier weights, for the new trend. Its non-linear terms differ, so the mean's network forgets those."""
        if "scale" not in earlier.weights and "gate" not in earlier.weights:
            return None  # it would be as quick to start anew
        weights, count = dict(earlier.weights), len(self.frame.trend.inputs.centre)
        if "shift" in weights:
            skip, *rest = weights["shift"]
            terms = skip.new_zeros(FOLDS, self.frame.basis.shape[1], skip.shape[2])
            weights["shift"] = (torch.cat([skip[:, :count], terms], 1), *rest)
        return weights

    def extended(self, rung: str) -> Weights | None:
        """The weights with one more part. The mean may move again whenever anything else is added."""
        weights = dict(self.weights)
        if rung == "mixture":
            mixture = self._fitted_mixture()
            if mixture is None:
                return None
            weights["mixture"] = mixture
        elif rung == "gate" and weights["mixture"][0].shape[1] == 1:
            logits, offsets, log_scales, lower = (t.repeat_interleave(_SPLIT_INTO, 1) for t in weights["mixture"])
            offsets = offsets + 0.3 * self.random.normal(*offsets.shape).float() / log_scales.exp()
            weights["mixture"] = (logits, offsets, log_scales, lower)
        for part in ("shift", rung):
            if part not in weights:
                weights[part] = self.frame.layers(part, HIDDEN, weights["mixture"][0].shape[1], FOLDS, self.random)
        return weights

    def _fitted_mixture(self) -> Layers | None:
        """EM on each member's standardised residuals, with components doubled while that helps."""
        rows = self.folds.training[:, :8000]
        u = network.standardised(self.weights, self.x[rows], self.r[rows])[0].double()
        size = u.shape[2]
        factor = cholesky(self.frame.gaussian().covariances[0])
        fits = [EM(torch.linalg.solve(factor, points.T).T, shrinkage=size + 1.0) for points in u]
        best, record = None, self.heldout
        for count in _COMPONENTS:
            if count * (size + 1) * 4 > rows.shape[1]:
                break
            mixtures: list[Mixture] = [em.fit(em.start(count, self.random), 60, 3e-4) for em in fits]
            layers = network.mixture_layers([m.moved(factor, torch.zeros_like(factor[0])) for m in mixtures])
            heldout = self.folds.scores(self.score, self.weights | {"mixture": layers})
            if networks.gains(heldout, record, self.folds.groups, 2.0 if best is None else 0.0):
                best, record = layers, heldout
            elif count > 2:
                break
        return best
