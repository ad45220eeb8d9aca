"""The posterior for one observation."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from torchdelfi.core import limits
from torchdelfi.core.display import as_html, as_text, rounded
from torchdelfi.core.mixture import Mixture
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.tensors import in_chunks, log_mean_exp, quantile
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior.sampler import Sampler
from torchdelfi.posterior.smc import Target, effective_share
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded

_SURVEY = 4000  # samples on which errors and checks are evaluated
_COMPARED = 1000  # of those, at which every member of the fit is evaluated
_SUMMARY_SAMPLES = 20_000  # give a mean to 0.01 sigma
LEVELS = {"median": 0.5, "low_68": 0.16, "high_68": 0.84, "low_95": 0.025, "high_95": 0.975}


@dataclass(frozen=True)
class Estimate:
    value: float
    error: float

    def __str__(self) -> str:
        digits = 2 if self.error >= 0.01 else 3
        return f"{self.value:.{digits}f} ± {self.error:.{digits}f}"


def sample_sizes(sample_shape: Any) -> tuple[list[int], int]:
    """A checked shape, and its number of samples."""
    sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
    shape = [limits.count(size, "the number of samples", 0, limits.SAMPLES) for size in sizes]
    return shape, limits.count(math.prod(shape), "the number of samples", 0, limits.SAMPLES)


def target_of(likelihood: Likelihood, summaries: Tensor, prior: Prior, start: Any = None) -> Target:
    """The posteriors of rows of summaries. `start` stands in for the prior within its bounds."""

    def log_likelihood(theta: Tensor) -> Tensor:
        rows = summaries.repeat_interleave(theta.shape[1], 0)
        return in_chunks(likelihood.log_prob, rows, theta.flatten(0, 1)).reshape(theta.shape[:2])

    return Target(start or prior, Unbounded.of(prior, summaries.device), log_likelihood)


class Posterior:
    """What `Model.posterior` returns.

    Attributes:
        log_evidence: ln P(summary), with `.value` and an `.error` that includes the uncertainty of the fit.
        warnings: reasons not to trust the result, in plain words.
        findings: the quick checks behind those warnings, passed or not.
    """

    def __init__(
        self,
        prior: Prior,
        likelihood: Likelihood,
        summary: Tensor,
        seed: int,
        external: Callable[[Tensor], Tensor] | None = None,
        near: Mixture | None = None,
    ) -> None:
        self.prior, self.names, self.summary = prior, prior.names, summary
        self.warnings: list[str] = []
        self.findings: list[Any] = []
        self._seed, self._random = seed, Random(derive(seed, "samples"), summary.device)
        random = Random(derive(seed, "sampler"), summary.device)
        own = target = target_of(likelihood, summary[None], prior)
        if external is not None:
            target = Target(prior, own.coordinates, lambda theta: own.log_likelihood(theta) + external(theta[0]))
        self.sampler = Sampler.of(target, random, near)
        self.survey = own.coordinates.backward(self.sampler.equal(_SURVEY, random).z[0])
        self._likelihood = likelihood

    @cached_property
    def _changes(self) -> Tensor:
        """Of the log-likelihood at some samples, from this fit to each equally good one: (members, samples)."""
        theta = self.survey[:_COMPARED]
        rows = self.summary.expand(len(theta), -1)
        changes = self._likelihood.members(rows, theta) - self._likelihood.log_prob(rows, theta)
        return changes.nan_to_num(-1e3).clamp_min(-1e3)

    @property
    def member_divergence(self) -> float:
        """KL(this ‖ that of an equally good fit), in nats."""
        return float((log_mean_exp(self._changes, 1) - self._changes.mean(1)).median())

    @cached_property
    def log_evidence(self) -> Estimate:
        fit_error = self._likelihood.error_scale * float(log_mean_exp(self._changes, 1).square().mean().sqrt())
        error = math.hypot(self.sampler.error, fit_error, self._likelihood.shared_error)
        return Estimate(self.sampler.log_evidence, error)

    @property
    def _mean_errors(self) -> Tensor:
        theta = self.survey[:_COMPARED]
        moves = self._changes.softmax(1) @ theta - theta.mean(0)
        return self._likelihood.error_scale * moves.square().mean(0).sqrt()

    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Equally weighted float64 samples of shape (*sample_shape, parameters). Each call gives new ones."""
        (shape, size), random = sample_sizes(sample_shape), self._random
        if seed is not None:
            random = Random(limits.count(seed, "seed", 0, limits.SEED), self.summary.device)
        return self.sampler.sample(size, random).reshape(*shape, len(self.prior))

    def log_prob(self, theta: Any) -> Tensor:
        """The normalised log density; -inf outside the prior."""
        points = self.prior.check(theta, self.summary.device)
        rows = points.reshape(-1, len(self.prior))
        values = self.prior.log_prob(rows)
        inside = values.isfinite()
        if inside.any():
            values[inside] += self.sampler.target.log_likelihood(rows[None, inside])[0] - self.sampler.log_evidence
        return values.reshape(points.shape[:-1])

    def divergence(self, other: "Posterior") -> float:
        """KL(this ‖ other) in nats."""
        changes = (other.log_prob(self.survey) - self.log_prob(self.survey)).clamp_min(-1e3)
        noise = float(log_mean_exp(changes))  # of the two evidences, where the posteriors overlap well
        return max(0.0, noise * (abs(noise) < 0.1 and float(effective_share(changes)) > 0.5) - float(changes.mean()))

    @cached_property
    def chain(self) -> Tensor:
        """The samples behind `constraints` and the plots."""
        return self.sample((_SUMMARY_SAMPLES,), seed=derive(self._seed, "chain"))

    def constraints(self) -> dict[str, dict[str, float]]:
        """For each parameter: mean, std, median, central 68% and 95% intervals, and the fit's error on the mean."""
        columns = {"mean": self.chain.mean(0), "std": self.chain.std(0)}
        columns |= {name: quantile(self.chain, level) for name, level in LEVELS.items()}
        columns["mean_error"] = self._mean_errors
        return {name: {key: float(value[i]) for key, value in columns.items()} for i, name in enumerate(self.names)}

    def to_getdist(self) -> Any:
        """The samples as a `getdist.MCSamples`, with labels and bounds."""
        from torchdelfi.io.chains import as_getdist

        return as_getdist(self.chain, self.prior)

    def plot(self) -> Any:
        """The triangle plot, as a matplotlib figure."""
        from torchdelfi.report.plots import triangle

        return triangle({"posterior": self.chain}, self.prior)

    def _rows(self) -> list[tuple[str, str]]:
        rows = [(name, rounded(values["mean"], values["std"])) for name, values in self.constraints().items()]
        return [*rows, ("ln evidence", str(self.log_evidence)), *(("warning", text) for text in self.warnings)]

    def __repr__(self) -> str:
        return as_text("Posterior", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Posterior", self._rows())
