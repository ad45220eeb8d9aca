"""Generalised least-squares weights from few samples of the noise, stacked over several estimates of its covariance.

No one structure suits all noise. Each gives unbiased amplitudes, and so does any mixture of them. The mixture with the
least held-out variance is taken (Breiman 1996).
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import torch
from torch import Tensor

from torchdelfi.core.groups import fold_numbers, singles
from torchdelfi.stats.covariance import StructuredCovariance
from torchdelfi.stats.covariance_shrinkage import shrunk_inverse

_WIDEST_DENSE = 600  # features, beyond which a dense covariance is slow, and too poorly known to help
_PARTS = 10  # the weights of the mixture are multiples of one over this

# From samples of the noise (rows, features), each feature's least noise, and directions (any, features) to the weights.
Method = Callable[[Tensor, Tensor, Tensor], Tensor]


def _structured(noise: Tensor, least: Tensor, directions: Tensor) -> Tensor:
    """Return the weights under a sparse inverse Cholesky factor and a few shared modes."""
    covariance = StructuredCovariance.of(noise, least)
    return covariance.weights(torch.linalg.pinv(covariance(directions)))


def _backwards(noise: Tensor, least: Tensor, directions: Tensor) -> Tensor:
    """Regress each feature on later ones, which makes other errors than a regression on earlier ones."""
    return _structured(noise.flip(1), least.flip(0), directions.flip(1)).flip(0)


def _dense(noise: Tensor, least: Tensor, directions: Tensor) -> Tensor:
    """Return the weights under the sample covariance, with nonlinear shrinkage of its eigenvalues."""
    solved = shrunk_inverse(noise)(directions.T)
    return solved @ torch.linalg.inv(directions @ solved)


def _controlled(further: Tensor, noise: Tensor, least: Tensor, directions: Tensor) -> Tensor:
    """Use the amplitudes of some `further` directions as control variates, with independent noise otherwise.

    Correlated noise is often as smooth as the mean, and so lies in directions that the emulator knows without noise.
    """
    sizes, count = noise.square().mean(0).sqrt().maximum(least), len(directions)
    weights = torch.linalg.pinv(torch.cat([directions, further]) / sizes) / sizes[:, None]
    amplitudes = noise @ weights
    slopes = torch.linalg.pinv(amplitudes[:, count:]) @ amplitudes[:, :count]
    return weights[:, :count] - weights[:, count:] @ slopes


def methods_for(noise: Tensor, least: Tensor, further: Tensor) -> list[Method]:
    """Return the methods that suit some samples of the noise, with the quickest first.

    Args:
        noise, least: as for `stacked_weights`.
        further: directions in which the mean moves too little to count, of shape (any, features). For long data
            they take the place of a dense covariance.
    """
    if noise.shape[1] > _WIDEST_DENSE:
        return [_structured, _backwards, partial(_controlled, further)] if len(further) else [_structured, _backwards]
    is_noisy = (noise.abs().median(0).values > least).all()
    return [_structured, _backwards, _dense] if is_noisy else [_structured, _backwards]


def stacked_weights(
    methods: Sequence[Method], noise: Tensor, least: Tensor, directions: Tensor, folds: int
) -> tuple[Tensor, Tensor]:
    """Return the weights (features, directions) that give the amplitudes, and each sample's held-out amplitudes.

    Args:
        methods: whose weights are mixed.
        noise: centred samples, of shape (rows, features).
        least: the smallest standard deviation (features,) that is believed.
        directions: of shape (any, features), whose amplitudes have about unit noise.
        folds: of the cross-validation.
    """
    held_out = noise.new_empty(len(methods), len(noise), len(directions))
    fold = fold_numbers(singles(len(noise), noise.device), folds)
    for (place, method), number in product(enumerate(methods), range(folds)):
        held_out[place, fold == number] = noise[fold == number] @ method(noise[fold != number], least, directions)
    mixtures = [each for each in product(range(_PARTS + 1), repeat=len(methods)) if sum(each) == _PARTS]
    options, rows = noise.new_tensor(mixtures) / _PARTS, held_out.flatten(1)
    shares = options[((options @ (rows @ rows.T)) * options).sum(1).argmin()]
    weights = torch.stack([method(noise, least, directions) for method in methods])
    return torch.tensordot(shares, weights, 1), torch.tensordot(shares, held_out, 1)
