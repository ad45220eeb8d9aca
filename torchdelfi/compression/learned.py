"""Compression learned from simulations across the prior, without passing its over-fitting on to the estimator.

The linear map is a ridge regression, and each simulation gets the summary of a fit that left it out. The network
trains on half of the simulations, and the estimator gets the other half.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor, Projection
from torchdelfi.core import networks
from torchdelfi.core.networks import FOLDS, Folds, Layers, Weights
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import storable
from torchdelfi.core.tensors import (
    covariance,
    principal_axes,
    regress,
    spread,
    whitening,
    with_constant,
    z_scores,
)
from torchdelfi.features.clipping import Clipping
from torchdelfi.features.scatter import Scatter
from torchdelfi.features.spectrum import BandPowers, band_powers
from torchdelfi.features.transforms import Directions, Logarithms, Regressors, Squares, Transform

_SIGNIFICANT = 2.5  # standard errors of a correlation
_LEAST_GAIN = 0.1  # nats
_NEURAL_GAIN = 0.25  # nats, to be worth half of the simulations
_NEURAL_FEWEST = 1000
_MOST_SQUARED = 2000


@storable("neural")
@dataclass(frozen=True, eq=False)
class Neural:
    """A linear map, and networks that correct it."""

    linear: Projection
    input_scale: Tensor
    layers: Layers
    output_scale: Tensor
    kept: Tensor

    def __call__(self, features: Tensor) -> Tensor:
        return self.corrected(self.linear(features), features)[:, self.kept]

    def corrected(self, linear: Tensor, features: Tensor) -> Tensor:
        x = _network_inputs(linear, features, self.input_scale)
        outputs = networks.forward(self.layers, x.expand(FOLDS, -1, -1))
        return torch.cat([linear, torch.zeros_like(linear)], 1) + self.output_scale * outputs.mean(0)


def _network_inputs(linear: Tensor, features: Tensor, scale: Tensor) -> Tensor:
    return (torch.cat([linear, features[:, : len(scale) - linear.shape[1]]], 1) / scale).clamp(-8.0, 8.0).float()


class Ridge:
    """Canonical directions of theta, each regressed on the features with the penalty that cross-validates best.

    A fit is judged by its correlation and then rescaled, since shrinking a summary as a whole loses nothing.
    """

    def __init__(self, features: Tensor, theta: Tensor) -> None:
        centre = features.mean(0)
        centred = features - centre
        wide = centred.shape[1] > len(centred)  # then the axes among the rows are the cheaper ones, and are enough
        values, axes = principal_axes(centred.T if wide else centred)
        basis = axes if wide else centred @ (axes / values.sqrt())
        penalties = values[:1].sum() * torch.logspace(-11, 0, 34, dtype=values.dtype, device=values.device)
        shares = values / (values + penalties[:, None])
        leverages = shares @ basis.square().T + 1 / len(theta)
        stable = leverages.amax(1) < 1 - 1e-7  # nearer to interpolation, rounding would pass for a perfect prediction
        shares, leverages = shares[stable], leverages[stable]

        def best(target: Tensor) -> tuple[Tensor, Tensor]:
            amounts = shares * (target @ basis)
            # The last term undoes the pull of the left-out row on the intercept, which would give theta away.
            predicted = target - (target - amounts @ basis.T) / (1 - leverages) + target / (len(target) - 1)
            overlap, length = predicted @ target, predicted.norm(dim=1).clamp_min(1e-100)
            chosen = (overlap / length).argmax()
            gain = (overlap / length**2)[chosen].clamp_min(1.0)
            weights = axes @ (amounts[chosen] / values) @ centred if wide else axes @ (amounts[chosen] / values.sqrt())
            return gain * weights, gain * predicted[chosen]

        whiten = whitening(covariance(theta))
        white = (theta - theta.mean(0)) @ whiten.T
        errors = white - torch.stack([best(target)[1] for target in white.T], 1)
        directions = torch.linalg.eigh(errors.T @ errors).eigenvectors
        self.canonical = Projection(theta.mean(0), whiten.T @ directions, torch.zeros_like(theta[0]))
        self.targets = self.canonical(theta)
        matrix, self.predicted = (torch.stack(part, 1) for part in zip(*map(best, self.targets.T), strict=True))
        self.projection = Projection(centre, matrix, matrix.new_zeros(matrix.shape[1]))
        self.information = float(-0.5 * (self.targets - self.predicted).var(0).clamp(1e-30, 1.0).log().sum())

    def gain_from(self, features: Tensor) -> float:
        """A quick estimate of the nats that a few more features would add."""
        if len(features) <= 2 * features.shape[1]:
            return 0.0
        errors = self.targets - self.predicted
        left = regress(with_constant(z_scores(features)), errors)[1]
        return float((errors.std(0) / left.std(0)).log().clamp_min(0).sum())


def _significant(predicted: Tensor, targets: Tensor) -> Tensor:
    return (z_scores(predicted) * z_scores(targets)).mean(0) * math.sqrt(len(targets)) > _SIGNIFICANT


@dataclass(frozen=True, eq=False)
class LinearMap:
    """A candidate for the linear compressor."""

    features: Regressors
    ridge: Ridge

    @classmethod
    def of(cls, features: Regressors, data: Tensor, theta: Tensor) -> "LinearMap":
        return cls(features, Ridge(features(data, fitted=True), theta))

    def unless(self, other: "LinearMap", gain: float = 0.0) -> "LinearMap":
        """This one, unless the other keeps `gain` nats more."""
        return other if other.ridge.information > self.ridge.information + gain else self

    def trying(self, extra: Transform | None, data: Tensor, theta: Tensor, gain: float = _LEAST_GAIN) -> "LinearMap":
        return self if extra is None else self.unless(LinearMap.of(self.features.adding(extra), data, theta), gain)

    def extended(self, data: Tensor, theta: Tensor, matched: list[Tensor], nonlinear: bool) -> "LinearMap":
        """With each extra that held-out simulations reward."""
        best = self.trying(Directions.of([self.features.standard(group) for group in matched]), data, theta, 0.0)
        if not nonlinear:
            return best
        z = self.features.standard(data)
        best = best.trying(Scatter.of(z, theta), data, theta)
        best = best.trying(Squares.of(z, theta) if data.shape[1] <= _MOST_SQUARED else None, data, theta)
        return best.trying(BandPowers() if best.ridge.gain_from(band_powers(z)) > _LEAST_GAIN else None, data, theta)


def linear_map(kind: str, theta: Tensor, data: Tensor, matched: list[Tensor]) -> LinearMap:
    """The regression on the features that keep most. Kind "linear" has only the data themselves."""
    best, nonlinear = LinearMap.of(Regressors.of(data, theta), data, theta), kind != "linear"
    if nonlinear and (logarithms := Logarithms.of(data)):
        best = best.unless(LinearMap.of(Regressors.of(data, theta, logarithms), data, theta))
    best = best.extended(data, theta, matched, nonlinear)
    if nonlinear and (clipping := Clipping.of(data, theta)):
        clipped = LinearMap.of(Regressors.of(data, theta, clipping), data, theta)
        best = best.unless(clipped.extended(data, theta, matched, True), _LEAST_GAIN)
    return best


class Learned(NamedTuple):
    compressor: Compressor
    rows: Tensor  # the indices of those that an estimator may use
    summaries: Tensor  # of those rows, each from a fit that did not see it


def learn(kind: str, theta: Tensor, data: Tensor, matched: list[Tensor], random: Random) -> Learned:
    """`kind` is "linear", "neural" or "auto"."""
    best = linear_map(kind, theta, data, matched)
    features, ridge, description = best.features, best.ridge, best.features.words
    rows = torch.arange(len(theta), device=theta.device)
    if kind == "neural" or (kind == "auto" and len(theta) >= _NEURAL_FEWEST):
        found = _neural(theta, features(data, fitted=True), data.shape[1], kind == "neural", random)
        if found is not None:
            description = f"a network, trained on {len(rows[::2]):,} simulations that the estimator does not use"
            return Learned(Compressor(description, (features, found[0]), device=data.device), rows[1::2], found[1])
    kept = _significant(ridge.predicted, ridge.targets)
    kept[0] |= ~kept.any()
    projection = Projection(ridge.projection.centre, ridge.projection.matrix[:, kept], ridge.projection.offset[kept])
    return Learned(Compressor(description, (features, projection), device=data.device), rows, ridge.predicted[:, kept])


def _neural(theta: Tensor, features: Tensor, size: int, forced: bool, random: Random) -> tuple[Neural, Tensor] | None:
    """Train on the even rows. Unless `forced`, give up if the odd ones gain too little over linear summaries.

    The linear part is refitted to the even rows: beside the data, a prediction that left a row out would give its
    theta away. A direction whose sign the data do not tell is summarised by its square.
    """
    ridge, count = Ridge(features[::2], theta[::2]), theta.shape[1]
    linear, targets = ridge.projection(features), ridge.canonical(theta)
    targets = torch.cat([targets, targets.square() - 1], 1)
    left = targets - torch.cat([linear, torch.zeros_like(linear)], 1)
    input_scale, output_scale = spread(torch.cat([linear, features[:, :size]], 1)[::2]), spread(left[::2])
    x, y = _network_inputs(linear, features, input_scale), (left / output_scale).float()
    signed = _significant(ridge.predicted, ridge.targets)
    wanted = torch.cat([torch.ones_like(signed), ~signed]).float()
    folds = Folds.of(len(x[::2]), random)

    def trained(inputs: Tensor) -> tuple[Layers, float]:
        def score(weights: Weights, rows: Tensor) -> Tensor:
            (log_precision,) = weights["noise"]
            errors = (y[2 * rows] - networks.forward(weights["network"], inputs[2 * rows])) * (3 * log_precision).exp()
            return (3 * log_precision - 0.5 * errors.square()) @ wanted

        layers = networks.new_layers(inputs.shape[1], (48, 48), 2 * count, FOLDS, random)
        start = {"network": layers, "noise": (torch.zeros_like(layers[-1]),)}
        layers = networks.descend(start, score, lambda w: networks.sparsity(w["network"]), folds, random)[0]["network"]
        errors = y[1::2] - networks.forward(layers, inputs[1::2].expand(FOLDS, -1, -1)).mean(0)
        return layers, float(-errors.std(0).log() @ wanted)

    layers, score = trained(x)
    if not forced and score < trained(x[:, :count].contiguous())[1] + _NEURAL_GAIN:
        return None
    neural = Neural(ridge.projection, input_scale, layers, output_scale, signed)
    outputs = neural.corrected(linear[1::2], features[1::2])
    first, second = _significant(outputs, targets[1::2]).split(count)
    kept = torch.cat([first, second & ~first])
    kept[0] |= ~kept.any()
    return replace(neural, kept=kept), outputs[:, kept]
