"""The joint posterior of independent experiments, and the tension between them."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from torchdelfi.checks import convergence
from torchdelfi.checks.advice import Advice
from torchdelfi.checks.error import error_finding
from torchdelfi.checks.finding import Finding, warnings_of
from torchdelfi.core import limits
from torchdelfi.core.display import figure
from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import CPU
from torchdelfi.data.labels import spelling
from torchdelfi.model.experiment import Analytic, Experiment
from torchdelfi.model.model import Model
from torchdelfi.posterior.posterior import Estimate, Posterior
from torchdelfi.posterior.product import Factor
from torchdelfi.priors.combining import united
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.roles import conflicts
from torchdelfi.priors.usage import PRIOR, Term, Usage, listed, require_independent

_TENSION = 3.0  # sigma, from which a combination is flagged
# The floor on the shared dimensionality, whose estimate is noisy; one near zero would make any difference significant.
_FEWEST_DIMENSIONS = 1.0
_PLOTTED = 10_000  # samples of each experiment


@dataclass(frozen=True)
class Tension:
    """The disagreement between experiments, by the suspiciousness of Handley and Lemos (2019).

    Attributes:
        sigma, p_value: from its chi-square approximation, which is exact for Gaussian posteriors under a wide prior.
        log_ratio: ln of the joint evidence over the product of the single ones. It grows with the prior's width.
        dimensions: the effective number of parameters that several of them constrain.
    """

    sigma: float
    p_value: float
    log_ratio: Estimate
    dimensions: float

    def __str__(self) -> str:
        return f"{figure(self.sigma, 1)} sigma (p = {self.p_value:.2g}); ln R = {self.log_ratio}"


class JointPosterior(Posterior):
    """The posterior of several experiments, from `joint`. Its plot also shows each one alone.

    Attributes:
        experiments: the posterior of each alone, by its name, under the joint prior.
        tension: between them, or None if they share no parameter.
    """

    def __init__(
        self, prior: Prior, parts: Mapping[str, Experiment], product: Sequence[Factor], seed: int, device: torch.device
    ) -> None:
        super().__init__(prior, to_device(tuple(product), device), seed)
        self.experiments = {
            name: Posterior(prior, to_device(part.factors, device), seed) for name, part in parts.items()
        }
        varied = [name for part in parts.values() for name in part.roles.varied]
        repeats = len(varied) - len(set(varied))
        self.tension = _tension(self, list(self.experiments.values()), repeats) if repeats else None

    def plotted(self) -> tuple[dict[str, Tensor], Prior]:
        """Return the joint samples and those of each experiment, by label, and the prior that names their columns."""
        sets, shown = super().plotted()
        each = {
            name: self.for_display(alone.sample((_PLOTTED,), seed=0))[0] for name, alone in self.experiments.items()
        }
        return {"joint": sets["torchdelfi"]} | each, shown

    def _rows(self) -> list[tuple[str, str]]:
        return super()._rows() + [("tension", str(self.tension))] * (self.tension is not None)


def _tension(whole: Posterior, parts: Sequence[Posterior], most_dimensions: int) -> Tension:
    """Return the tension, from the mean and the variance of the log-likelihood under each posterior."""

    def moments(posterior: Posterior) -> Tensor:
        weights = posterior.sampler.log_weights[0].softmax(0)
        values = posterior.sampler.pool.log_likelihood[0].where(weights > 0, 0.0)
        return torch.stack([weights @ values, 2 * weights @ (values - weights @ values).square()])

    suspiciousness, fewer = (moments(whole) - torch.stack([moments(part) for part in parts]).sum(0)).tolist()
    dimensions = min(max(-fewer, _FEWEST_DIMENSIONS), most_dimensions)
    chi_square = max(0.0, dimensions - 2 * suspiciousness)
    p_value = float(stats.chi2.sf(chi_square, dimensions))
    sigma = float(stats.norm.isf(p_value / 2)) if p_value > 0 else math.sqrt(chi_square)
    evidences = [part.log_evidence for part in parts]
    error = math.hypot(whole.log_evidence.error, *(evidence.error for evidence in evidences))
    return Tension(
        sigma,
        p_value,
        Estimate(whole.log_evidence.value - sum(evidence.value for evidence in evidences), error),
        dimensions,
    )


def joint(
    experiments: Sequence[Any] | Mapping[str, Any],
    *,
    prior: Any = None,
    seed: int = 0,
    own_nuisances: Sequence[str] = (),
    distinct: bool = False,
) -> JointPosterior:
    """Return the posterior of independent experiments, over the union of their parameters, matched by name.

    A parameter that one of them fixed must be fixed alike in all that have it. The result is on the first one's device.
    Data or nuisances that two of them, or one and the result behind the prior, have both used are refused.

    Args:
        experiments: models that have an observation, posteriors from `model.posterior(observed)` or `population`,
            and `Analytic` likelihoods; as a list, or as a dict whose keys name them in plots and warnings.
        prior: for some or all of the parameters. It is needed where the experiments' priors differ, and must lie within
            them. Each prior counts once.
        seed: of the samplers.
        own_nuisances: the names of nuisances of which each experiment has a value of its own.
        distinct: whether the observations are independent measurements even where they seem to be one: where round
            values are equal, or where they are disjoint cuts that the simulations do not show to be independent.

    Returns:
        A `Posterior` that also has `.tension` and `.experiments`. Its evidence is that of all summaries together.

    Examples:
        >>> import torchdelfi as td
        >>> def experiment(seen, seed):
        ...     prior = {"mu": stats.norm()}
        ...     return td.train(lambda mu, rng: rng.normal(mu), prior, 500, observed=[seen], rounds=1, seed=seed)
        >>> round(joint([experiment(1.0, 0), experiment(2.0, 1)]).constraints()["mu"]["mean"])
        1
    """
    if isinstance(experiments, Model | Posterior | Analytic) or len(experiments) < 2:
        raise InputError("give a list of two or more models or posteriors")
    named = (
        experiments
        if isinstance(experiments, Mapping)
        else {f"experiment {i + 1}": experiment for i, experiment in enumerate(experiments)}
    )
    given = {str(name): _as_result(experiment, str(name)) for name, experiment in named.items()}
    learned = {name: _as_experiment(each) for name, each in given.items() if isinstance(each, Posterior)}
    device = next((each.device for each in given.values() if isinstance(each, Posterior)), CPU)
    if not (priors := [each.prior for each in given.values() if each.prior is not None]):
        raise InputError("none of the experiments has a prior")
    own = listed(own_nuisances)
    conflicts({name: part.roles.sharing_none_of(own) for name, part in learned.items()})  # before any clash of priors
    whole, fixed = (
        united(priors, prior),
        {name: at for part in learned.values() for name, at in part.roles.fixed.items()},
    )
    parts = {
        name: each.within(whole, fixed, device) if isinstance(each, Analytic) else learned[name]
        for name, each in given.items()
    }
    unshared = conflicts({name: part.roles.sharing_none_of(own) for name, part in parts.items()})
    terms = {name: Term(part.used, part.roles.varied) for name, part in parts.items()}
    terms[PRIOR] = Term(
        Usage.of_all([whole.used, *(part.roles.behind_nuisances or Usage() for part in parts.values())])
    )
    require_independent(terms, own, distinct)
    factors, counted = list[Factor](), set(terms[PRIOR].used.known)
    for part in parts.values():
        once = () if distinct else counted
        factors += [replace(each, source=each.source.counting_once(once, among_trials=False)) for each in part.factors]
        counted.update(part.used.known)
    result = JointPosterior(whole, parts, factors, limits.count(seed, "seed", 0, limits.SEED), device)
    result.used = Usage.of_all(term.used for term in terms.values())
    result.findings = [*_findings(result, parts), *(Finding("nuisances", False, text) for text in unshared)]
    doubts = warnings_of(result.findings)
    inherited = [f"{name}: {text}" for name, part in parts.items() for text in part.warnings]
    result.warnings = [*doubts, *inherited]
    for text in result.warnings:
        warnings.warn(text, DelfiWarning, stacklevel=2)
    return result


def _as_result(experiment: Any, name: str) -> Posterior | Analytic:
    is_single = isinstance(experiment, Posterior) and not isinstance(experiment, JointPosterior)
    if isinstance(experiment, Analytic) or (is_single and (experiment.model or hasattr(experiment, "as_experiment"))):
        return experiment
    if not isinstance(experiment, Model):
        raise InputError(
            f"{name} must be a model, a posterior of one model or of a population, or a td.Analytic; got "
            f"{type(experiment).__name__}"
        )
    if experiment.observation is None:
        raise InputError(f"{name} was trained without an observation; give its posterior(observed) instead")
    with warnings.catch_warnings(action="ignore", category=DelfiWarning):
        return experiment.posterior()


def _as_experiment(posterior: Any) -> Experiment:
    if (model := posterior.model) is None:
        return posterior.as_experiment()
    roles = model.roles.fixing(posterior.fixed)
    return Experiment.of(posterior, roles, model, lambda theta: model.valid_region.finding(posterior.completed(theta)))


def _naming_warning(result: JointPosterior, parts: Mapping[str, Experiment]) -> str | None:
    """Return a warning if one parameter seems to have two names, or if the experiments share none."""
    for first, second in combinations(result.prior.names, 2):
        together = any({first, second} <= set(part.roles.varied) for part in parts.values())
        if spelling(first) == spelling(second) and not together:
            return f"{first} and {second} were taken as two parameters. If they are one, train with one name for it."
    if result.tension is None:
        return f"The experiments share no parameter among {', '.join(result.names)}, so none constrains another."
    return None


def _findings(result: JointPosterior, parts: Mapping[str, Experiment]) -> list[Finding]:
    remedies = next((part.advice for part in parts.values() if part.advice), Advice(True, len(result.prior)))
    findings = [error_finding(result, remedies), convergence.sampler_finding(result)]
    for name, part in parts.items():
        if part.region is None:
            continue
        found = part.region(
            result.survey[:, result.prior.index(list(part.roles.varied))].to(part.factors[0].source.device)
        )
        message = f"The joint posterior lies where {name} was simulated."
        if not found.passed:
            message = (
                f"{100 * found.values['share_outside']:.2g}% of the joint posterior lies where {name} had few "
                "simulations, so its likelihood there is an extrapolation. Train it on a prior around the joint "
                "posterior."
            )
        findings.append(replace(found, message=message))
    if confusion := _naming_warning(result, parts):
        findings.append(Finding("names", False, confusion))
    if (tension := result.tension) is not None:
        advice = " Their combination means little until that is understood." * (tension.sigma > _TENSION)
        values = {"sigma": tension.sigma, "p_value": tension.p_value, "log_ratio": tension.log_ratio.value}
        findings.append(Finding("tension", not advice, f"The experiments differ by {tension}.{advice}", values))
    return findings
