"""The Bayes factor of nested models, from the evidences of summaries that they share.

Summaries that are sufficient for a model are sufficient for the choice between it and any special case of it (Didelot
et al. 2011). For other pairs they need not be, and the ratio of their evidences can have either sign (Robert et al.
2011), so those are refused.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch

from torchdelfi.compression.sameness import same_summaries
from torchdelfi.core.errors import InputError
from torchdelfi.core.state import NotStorable, alike
from torchdelfi.evidence.result import BayesFactor, summary_of
from torchdelfi.model.model import Model
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.priors.discrete import DiscreteBlock
from torchdelfi.stats.linalg import inverse
from torchdelfi.stats.moments import covariance

_COMPARE = (
    'Use td.compare_models({"first": (simulator, prior), "second": (other, its_prior)}, observed), or '
    "`torchdelfi evidence FIRST.yaml SECOND.yaml`"
)
_FOR_A_VALUE = (
    'Use td.compare_models({"free": (simulator, prior), "fixed": (simulator, td.Parameters(prior, fixed={...}))}, '
    "observed), which simulates there"
)
_BY_SUMMARIES = "Not all raw simulations are at hand, so these nested models were compared by their shared summaries."
# A skewness of the summaries that a fit to a thousand simulations may well miss. By the Edgeworth series it changes the
# log-density at z sigma by its product with (z³ − 3z) / 6.
_SKEWNESS = 0.2
_MOST_LOST = 0.5  # nats; summaries that lose more may be blind to just the parameter that is tested


def bayes_factor(first: Model | Posterior, second: Model | Posterior) -> BayesFactor:
    """Return ln B of a model and a special case of it, with `.value` and `.error`. It is positive if `first` wins.

    The error includes what compression loses and the uncertainty of the density's tail, so it grows quickly beyond
    3 sigma. `compare_models` is more precise there, and takes the pairs that this refuses.

    Args:
        first: a model with an observation, or a posterior of a model, such as one with `fixed` or another `prior`.
        second: one with the same observation: from the same model, or trained with fewer free parameters and
            `compressor=first.compressor`. Either may be the larger. If the data are not compressed, any model will do.

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> prior = {"mu": stats.norm(0, 7), "nu": stats.norm()}
        >>> model = td.train(lambda theta, rng: rng.normal(theta), prior, 1000, observed=[0.0, 0.0])
        >>> round(bayes_factor(model.posterior(fixed={"mu": 0.0}), model).value)
        2
    """
    ours, theirs = _posterior(first), _posterior(second)
    smaller, larger = sorted((ours, theirs), key=lambda each: len(each.prior))
    _require_same_summaries(ours, theirs)
    if ours.model.compressor.reduces:
        _require_nested(smaller, larger)
    for each in (ours, theirs):
        if each.fixed and not each.model.valid_region.finding(each.completed(each.survey)).passed:
            raise InputError(
                f"few simulations were run near the fixed value of {', '.join(each.fixed)}, so the likelihood there is "
                f"an extrapolation. {_FOR_A_VALUE}"
            )
    budget, apart = larger.error_budget, _sigmas_apart(smaller, larger)
    lost = budget.compressor + budget.summaries
    if budget.summaries > _MOST_LOST:
        raise InputError(
            f"the summaries lose {budget.summaries:.1f} nats of the larger model, and may not tell the two apart. "
            + _COMPARE
        )
    # If a share f of the information is lost, ln B at z sigma has an error of z √f.
    compression = max(1.0, apart) * math.sqrt(min(1.0, 2 * lost / budget.informed))
    tail = _SKEWNESS * max(0.0, apart**3 - 3 * apart) / 6
    error = math.hypot(ours.log_evidence.error, theirs.log_evidence.error, compression, tail)
    return BayesFactor(ours.log_evidence.value - theirs.log_evidence.value, error)


def nested_summary(models: Mapping[str, Model], prior: DiscreteBlock) -> dict[str, Any]:
    """Return what `ModelComparison.summary` does, for a model and special cases of it that share its compressor."""
    posteriors = {name: _posterior(model) for name, model in models.items()}
    largest = max(posteriors, key=lambda name: len(posteriors[name].prior))
    over_it = {}
    for name, posterior in posteriors.items():
        try:
            over_it[name] = bayes_factor(posterior, posteriors[largest])
        except InputError as error:
            raise InputError(f"{largest} and {name}: {error}") from None
    over_it[largest] = BayesFactor(0.0, 0.0)

    def between(first: str, second: str) -> BayesFactor:
        ours, theirs = over_it[first], over_it[second]
        return BayesFactor(ours.value - theirs.value, math.hypot(ours.error, theirs.error))

    shares = (prior.log_probs + prior.log_probs.new_tensor([each.value for each in over_it.values()])).softmax(0)
    doubts = [f"{name}: {text}" for name, each in posteriors.items() for text in each.warnings]
    notes = dict.fromkeys(note for model in models.values() for note in model.record.notes)
    return summary_of(dict(zip(models, shares.tolist(), strict=True)), between, [], doubts, [_BY_SUMMARIES, *notes])


def _posterior(result: Any) -> Posterior:
    if isinstance(result, Posterior) and result.model is not None:
        return result
    if not isinstance(result, Model):
        raise InputError(f"give two models, or posteriors of one model each; got {type(result).__name__}")
    if result.observation is None:
        raise InputError("both models need an observation; train or fit them with observed=")
    return result.posterior()


def _require_same_summaries(first: Posterior, second: Posterior) -> None:
    """Raise `InputError` unless two results have one observation and one compressor."""
    if not alike(*(each.data.packed()[0].double() for each in (first, second))):
        raise InputError("the models have different observations, so their evidences do not compare")
    is_same = alike(first.summaries.packed(), second.summaries.packed())
    if not (is_same and same_summaries(first.model.compressor, second.model.compressor)):
        raise InputError(f"the models have different compressors, so their evidences do not compare. {_COMPARE}")


def _require_nested(smaller: Posterior, larger: Posterior) -> None:
    """Raise `InputError` unless two results have one likelihood, or one fixes parameters that the other infers."""
    few, many = sorted((smaller.model, larger.model), key=lambda model: len(model.prior))
    extra = set(many.prior.names) - set(few.prior.names)
    is_nested = set(few.prior.names) < set(many.prior.names) and extra <= set(few.fixed)
    is_alike = set(few.nuisances) == set(many.nuisances) and many.fixed.items() <= few.fixed.items()
    if not (is_nested and is_alike) and not _have_one_likelihood(few, many):
        raise InputError(
            "neither model is the other with some parameters fixed, so the summaries of one need not tell them apart, "
            f"and even the sign of their ln B could be wrong. {_COMPARE}. For two priors of one simulator, "
            "model.posterior(prior=...) will do"
        )


def _have_one_likelihood(first: Model, second: Model) -> bool:
    try:
        return first.likelihood is second.likelihood or alike(first.likelihood, second.likelihood)
    except NotStorable:
        return False


def _sigmas_apart(smaller: Posterior, larger: Posterior) -> float:
    """Return the distance in sigma between two fits: by their likelihoods, or by the larger's width if that says more.

    A density whose tail is too heavy would hide the distance from the first measure.
    """
    heights = [float(each.product.log_prob(each.survey).mean()) for each in (smaller, larger)]
    values = smaller.model.fixed | smaller.fixed
    names = [name for name in larger.prior.names if name in values and name not in larger.prior.discrete]
    squared = 2 * abs(heights[1] - heights[0]) + len(names)
    if names:
        samples = larger.survey[:, larger.prior.index(names)]
        offset = samples.mean(0) - torch.tensor([values[name] for name in names]).to(samples)
        squared = max(squared, float(offset @ inverse(covariance(samples)) @ offset))
    return squared**0.5
