"""The simulations that share a seed, and the test of whether that seed fixes their noise."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchdelfi.compression.candidates.blocks import Block
from torchdelfi.core.simulations import Simulations
from torchdelfi.features.by_part import FeatureSet
from torchdelfi.features.transforms import Bounded, Logarithms, Roots, Transform
from torchdelfi.stats.coordinates import wide_columns
from torchdelfi.stats.moments import spread

FEWEST_PAIRS = 5  # points with both seeds, below which their agreement could be chance

# Two Gaussians with a correlation of 0.85 agree so well in sign. A stream of random numbers that falls out of step
# has far less across a prior, and Poisson counts of three or more by the inverse distribution function have more.
LEAST_AGREEMENT = 0.65
# Of the variation under one seed, the share that may be the noise changing with theta. With more, the parameters act
# through the noise rather than the mean, and an emulator of the mean would mislead.
_MOST_NOISE_SHARE = 0.3
_UNMEASURED = 0.8  # the agreement that is assumed without a second seed: enough for a trial, and short of perfect
_CLEARLY_STEADIER = 0.8  # a transform is taken if it cuts the variation of the noise's size to this share


@dataclass(frozen=True, eq=False)
class SharedSeeds:
    """Simulations with two common seeds. A failed one has NaN.

    Attributes:
        first: those with the first seed, whose differences show the mean.
        second: those with the second seed, at some of the same parameters. They show how the noise depends on theta.
    """

    first: Simulations
    second: Simulations

    @property
    def is_enough(self) -> bool:
        """Whether the first seed has the points for a first emulator."""
        return int(self.first.successful.sum()) >= max(2 * FEWEST_PAIRS, 2 * self.first.theta.shape[1])

    def pairs(self) -> tuple[Simulations, Simulations]:
        """Return the successful simulations of each seed at the parameters that have both, row for row."""
        first, second = self.first[self.first.successful], self.second[self.second.successful]
        if not len(second):
            return first[:0], first[:0]
        places = twins(second.theta, first.theta)
        return first[places[places >= 0]], second[places >= 0]


def twins(theta: Tensor, others: Tensor) -> Tensor:
    """Return for each row of `theta` the index of a row of `others` that equals it, or -1."""
    kinds = torch.cat([others, theta]).unique(dim=0, return_inverse=True)[1]
    places = torch.full_like(kinds, -1).index_copy(
        0, kinds[: len(others)], torch.arange(len(others), device=kinds.device)
    )
    return places[kinds[len(others) :]]


@dataclass(frozen=True, eq=False)
class Coupling:
    """How well a common seed fixes the noise of one set of features.

    Attributes:
        block: the features, after the transform that best steadies the size of their noise.
        agreement: the correlation, across the parameters, of the sign of the difference between two seeds. It is one
            for noise that is only shifted and scaled, and zero for a simulator that ignores its seed.
        noise_share: of the variation under one seed, the share that comes from the noise and not from the mean.
    """

    block: Block
    agreement: float
    noise_share: float

    @property
    def width(self) -> int:
        """The number of features."""
        return self.block.feature_set.width

    @property
    def works(self) -> bool:
        """Whether differences under one seed show the mean."""
        return self.agreement > LEAST_AGREEMENT and self.noise_share < _MOST_NOISE_SHARE


def couplings(
    shared: SharedSeeds, independent: Tensor, feature_sets: tuple[FeatureSet, ...], keeps_density: bool
) -> list[Coupling]:
    """Measure the coupling of each set of features that has noise.

    Args:
        shared: the simulations with common seeds.
        independent: the features (rows, features) of successful simulations with seeds of their own.
        feature_sets: what those columns are.
        keeps_density: whether the features are the summaries themselves, whose density only logarithms can warp.
    """
    every = torch.cat([independent, shared.first.x[shared.first.successful]])
    forms = [_forms(each, every, keeps_density) for each in feature_sets]
    if not len(shared.second):  # a suite's one fixed seed is taken at the user's word
        return [Coupling(_plausible_form(each, every), _UNMEASURED, 0.0) for each in forms]
    first, second = (each.x for each in shared.pairs())
    if len(first) < FEWEST_PAIRS:
        return []
    return [found for each in forms if (found := _measure(each, first, second, every))]


def _plausible_form(forms: list[Block], rows: Tensor) -> Block:
    """Return the form with logarithms if most features are positive and span decades, and otherwise the plain one."""
    return forms[-1] if wide_columns(forms[0](rows)).double().mean() > 0.5 else forms[0]


def _forms(feature_set: FeatureSet, rows: Tensor, keeps_density: bool) -> list[Block]:
    """Return the plain block, and those with the transforms that steady the variance of counts and of products."""
    plain = Block(feature_set)
    values = plain(rows)
    if not feature_set.is_values:
        plain = replace(plain, transforms=(Bounded.of(values),))
    if not (is_positive := values.amin(0) >= 0).any():
        return [plain]
    knee = values.where(values > 0, torch.inf).amin(0).nan_to_num(posinf=0.0).clamp_min(1e-100) / 10
    transforms: list[Transform] = [Logarithms(knee * is_positive)]
    if not keeps_density:
        transforms.insert(0, Roots(is_positive))
    return [plain, *(replace(plain, transforms=(*plain.transforms, each)) for each in transforms)]


def _measure(forms: list[Block], first: Tensor, second: Tensor, every: Tensor) -> Coupling | None:
    """Return the coupling of the steadiest form, or None if the two seeds give the same features."""
    signs = (forms[0](second) - forms[0](first)).sign()
    if not (squares := float(signs.square().sum())):
        return None
    agreement = (float(signs.sum(0).square().sum()) / squares - 1) / (len(signs) - 1)
    block, least = forms[0], torch.inf
    for form in forms:
        sizes = (form(second) - form(first))[:, signs.any(0)].abs()
        variation = float((sizes.std(0) / sizes.mean(0)).nan_to_num(torch.inf).mean())
        if variation < _CLEARLY_STEADIER * least - 1e-6:
            block, least = form, variation
    one, other = (block(rows) / spread(block(every)) for rows in (first, second))
    return Coupling(block, agreement, float((other - one).var(0).sum() / (one.var(0) + other.var(0)).sum()))
