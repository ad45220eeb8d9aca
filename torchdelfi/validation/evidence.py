"""Comparing models by their evidence."""

import math

from torchdelfi.core.errors import InputError
from torchdelfi.core.state import alike
from torchdelfi.model import Model
from torchdelfi.posterior.posterior import Estimate


def require_comparable(first: Model, second: Model) -> None:
    """An evidence is the density of the observed summaries, so it compares only with one of the same summaries."""
    if first.observed is None or second.observed is None:
        raise InputError("both models need an observation; train or fit them with observed=")
    if not alike(first.observed, second.observed):
        raise InputError("the models have different observations, so their evidences do not compare")
    same = alike(first.compressor.identity(), second.compressor.identity())
    if not (same and alike(first.observed_summary, second.observed_summary)):
        raise InputError(
            "the models have different compressors, so their evidences do not compare; train one with the other's, "
            "as in compressor=model.compressor or --compressor RUN_DIR"
        )


def difference(first: Estimate, second: Estimate) -> Estimate:
    return Estimate(first.value - second.value, math.hypot(first.error, second.error))


def bayes_factor(first: Model, second: Model) -> Estimate:
    """ln B, with `.value` and `.error`, which is positive where the observation favours `first`.

    Args:
        first: a model with an observation.
        second: one with the same observation, trained with `compressor=first.compressor` or the reverse.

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
    return difference(first.posterior().log_evidence, second.posterior().log_evidence)
