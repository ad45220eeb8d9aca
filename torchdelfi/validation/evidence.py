"""Comparing models by their evidence."""

import math
from typing import Any

from torch import Tensor

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.sameness import same_summaries
from torchdelfi.core.errors import InputError
from torchdelfi.core.state import alike
from torchdelfi.model.model import Model
from torchdelfi.posterior.posterior import Estimate, Posterior


def _basis(result: Any) -> tuple[Tensor, Compressor, Tensor]:
    """Return the observed values, the compressor, and the summaries whose density the evidence is."""
    if isinstance(result, Posterior) and result.model is not None:
        return result.data.packed()[0].double(), result.model.compressor, result.summaries.packed()
    if not isinstance(result, Model):
        raise InputError(f"give two models, or posteriors of one model each; got {type(result).__name__}")
    if result.observation is None:
        raise InputError("both models need an observation; train or fit them with observed=")
    return result.observation.values, result.compressor, result.observation.summaries.packed()


def require_comparable(first: Model | Posterior, second: Model | Posterior) -> None:
    """Raise `InputError` unless two results have the same observation and the same summaries.

    An evidence is the density of the observed summaries, so it compares only with one of the same summaries.
    """
    (observed, compressor, summaries), (other_observed, other, other_summaries) = _basis(first), _basis(second)
    if not alike(observed, other_observed):
        raise InputError("the models have different observations, so their evidences do not compare")
    if not (alike(summaries, other_summaries) and same_summaries(compressor, other)):
        raise InputError(
            "the models have different compressors, so their evidences do not compare; train one with the other's, "
            "as in compressor=model.compressor or --compressor RUN_DIR"
        )


def difference(first: Estimate, second: Estimate) -> Estimate:
    """Return `first` less `second`, with their errors added in quadrature."""
    return Estimate(first.value - second.value, math.hypot(first.error, second.error))


def bayes_factor(first: Model | Posterior, second: Model | Posterior) -> Estimate:
    """Return the log Bayes factor, with `.value` and `.error`. It is positive where the observation favours `first`.

    Args:
        first: a model with an observation, or a posterior of a model, such as one with `fixed`.
        second: one with the same observation and compressor: from the same model, or trained with
            `compressor=first.compressor`.

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> def model(width):
        ...     prior = {"mu": stats.norm(0, width)}
        ...     return td.train(lambda theta, rng: rng.normal(theta), prior, 1000, observed=[0.0], rounds=1)
        >>> round(bayes_factor(model(0.1), model(7.0)).value)
        2
    """
    require_comparable(first, second)
    ours, theirs = (each.posterior() if isinstance(each, Model) else each for each in (first, second))
    return difference(ours.log_evidence, theirs.log_evidence)
