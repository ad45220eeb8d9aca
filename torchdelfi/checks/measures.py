"""Measures of the distance between posterior samples and a reference posterior."""

import warnings

import numpy as np
from torch import Tensor
from torch.distributions import MultivariateNormal, kl_divergence

from torchdelfi.stats.moments import covariance


def shift(samples: Tensor, mean: Tensor, std: Tensor) -> float:
    """Return the largest error of a mean, in units of the exact standard deviation."""
    return float(((samples.cpu().mean(0) - mean) / std).abs().max())


def width(samples: Tensor, std: Tensor) -> float:
    """Return the largest relative error of a standard deviation."""
    return float((samples.cpu().std(0) / std - 1).abs().max())


def nats_lost(samples: Tensor, exact: Tensor) -> float:
    """Return KL(exact ‖ samples) between the Gaussians that have the two sets' means and covariances."""
    theirs, ours = (MultivariateNormal(rows.cpu().mean(0), covariance(rows.cpu())) for rows in (exact, samples))
    return float(kl_divergence(theirs, ours))


def c2st(samples: Tensor, exact: Tensor, *, sbibm: bool = False) -> float:
    """Return the cross-validated accuracy of a classifier two-sample test; 0.5 means indistinguishable sets.

    By default it has three folds and stops early. `sbibm` follows that benchmark: five folds, trained to the end.
    """
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.model_selection import KFold, cross_val_score
    from sklearn.neural_network import MLPClassifier

    size = min(len(samples), len(exact))
    ours, theirs = (rows[:size].cpu().numpy() for rows in (samples, exact))
    points = ((np.concatenate([theirs, ours]) - theirs.mean(0)) / theirs.std(0, ddof=1)).astype(np.float32)
    stopping = {"max_iter": 10_000} if sbibm else {"max_iter": 1000, "early_stopping": True, "n_iter_no_change": 20}
    classifier = MLPClassifier((10 * points.shape[1],) * 2, random_state=1, **stopping)
    folds = KFold(5 if sbibm else 3, shuffle=True, random_state=1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return float(cross_val_score(classifier, points, np.arange(2 * size) >= size, cv=folds).mean())
