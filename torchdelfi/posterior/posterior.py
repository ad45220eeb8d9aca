"""The posterior for one observation."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from torchdelfi.core import limits
from torchdelfi.core.display import as_html, as_text, constraint_text, figure, probability_text
from torchdelfi.core.errors import unknown
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.tensors import in_chunks
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.posterior import profile, replicas, summary
from torchdelfi.posterior.derived import Derived
from torchdelfi.posterior.error import ErrorBudget
from torchdelfi.posterior.factors import LOWEST, Learned, Trials
from torchdelfi.posterior.product import Factor, Product
from torchdelfi.posterior.sampler import Sampler
from torchdelfi.posterior.smc import Target, effective_share
from torchdelfi.posterior.variation import Variation, informed_parameters
from torchdelfi.priors.parameters import require_within
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.unbounded import Unbounded
from torchdelfi.priors.usage import Usage
from torchdelfi.stats.densities import log_mean_exp
from torchdelfi.stats.mixture import Mixture

_SURVEY = 4000  # samples on which errors and checks are evaluated
_COMPARED = 1000  # the number of those at which every member of the fit is evaluated
_SUMMARY_SAMPLES = 20_000  # give a mean to 0.01 sigma
_UNLIKELY = 1e-5  # a probability that the sampler does not resolve
_EVALUATED = 4096  # points at once, which stay in the processor's cache
# A mismatch of two posteriors' normalisations is taken for Monte Carlo noise if it is below the first, and the
# effective share of one's samples under the other is above the second.
_EVIDENCE_NOISE, _GOOD_OVERLAP = 0.1, 0.5


@dataclass(frozen=True)
class Estimate:
    """A value with its standard error."""

    value: float
    error: float

    def __str__(self) -> str:
        digits = 2 if self.error >= 0.01 else 3
        return f"{figure(self.value, digits)} ± {figure(self.error, digits)}"


def sample_sizes(sample_shape: Any) -> tuple[list[int], int]:
    """Validate a user's `sample_shape`, and return it as a list with the total number of samples."""
    sizes = sample_shape if isinstance(sample_shape, tuple | list) else (sample_shape,)
    shape = [limits.count(size, "the number of samples", 0, limits.SAMPLES) for size in sizes]
    return shape, limits.count(math.prod(shape), "the number of samples", 0, limits.SAMPLES)


def target_of(likelihood: Likelihood, summaries: Summaries, prior: Prior, start: Any = None) -> Target:
    """Return the sampler's target: a batch of posteriors, one for each row of summaries.

    Args:
        likelihood: of the summaries.
        summaries: a row for each observation.
        prior: whose bounds define the unbounded coordinates.
        start: a distribution within those bounds, to use in the prior's place.
    """

    def of_a_few(theta: Tensor, summaries: Summaries) -> Tensor:
        rows = summaries.repeat_interleave(theta.shape[1])
        return in_chunks(likelihood.log_prob, rows.x, theta.flatten(0, 1), rows.context).reshape(theta.shape[:2])

    def log_likelihood(theta: Tensor, summaries: Summaries) -> Tensor:
        return in_chunks(of_a_few, theta, summaries, size=max(1, _EVALUATED // max(1, theta.shape[1])))

    return Target(start or prior, Unbounded.of(prior, summaries.device), log_likelihood, summaries=summaries)


class Posterior:
    """The posterior of one observation, from `Model.posterior` or `joint`.

    Attributes:
        names: of the parameters, followed by any derived ones.
        log_evidence: ln P(summary), with `.value` and an `.error` that includes the uncertainty of the fit.
        error: the estimated KL divergence from the exact posterior, in nats. The first finding says where it arises.
        fixed: the values of the parameters that were fixed after training, by name.
        warnings: reasons not to trust the result, in plain words.
        findings: the quick checks behind those warnings, passed or not.

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> model = td.train(lambda theta, rng: rng.normal(theta, 0.1), {"x": stats.uniform(0, 4)}, 500)
        >>> posterior = model.posterior([2.0]).derived(square=lambda p: p["x"] ** 2)
        >>> posterior.sample((10,)).shape, round(posterior.constraints()["square"]["mean"])
        (torch.Size([10, 1]), 4)
    """

    def __init__(
        self, prior: Prior, factors: tuple[Factor, ...], seed: int, guide: Mixture | None = None, rough: bool = False
    ) -> None:
        """Run the sampler on the product of a prior and some likelihoods.

        Args:
            prior: of the free parameters.
            factors: the likelihood of each experiment.
            seed: of the sampler.
            guide: an approximation to the posterior in unbounded coordinates, which speeds the search.
            rough: whether importance sampling from the guide may replace the search.
        """
        self.prior, self.names, self.device = prior, prior.names, factors[0].source.device
        self.fixed = {name: value for factor in factors for name, value in factor.fixed.items()}
        self.warnings: list[str] = []
        self.findings: list[Any] = []
        self.model: Any = None  # the model that gave this posterior, if one did
        self.data: Any = None  # the observation, in that model's layout
        self.likelihood_used = self.used = Usage()  # the second includes what its prior has used
        self._derived = Derived()
        self._seed, self._random = seed, Random(derive(seed, "samples"), self.device)
        random, coordinates = Random(derive(seed, "sampler"), self.device), Unbounded.of(prior, self.device)

        def search(product: Product) -> tuple[Product, Sampler, Tensor]:
            product = product.emulated(prior, Random(derive(seed, "surrogate"), self.device))
            target = Target(prior, coordinates, lambda theta: product.quick(theta[0])[None], guide)
            sampler = Sampler.of(target, random, rough)
            return product, sampler, coordinates.backward(sampler.equal(_SURVEY, random).z[0])

        self.product, self.sampler, self.survey = search(Product(factors, prior.names).untempered())
        self._untempered = self.product, self.sampler, (some := self.survey[:_COMPARED])
        if (tempered := self.product.tempered(some, prior.log_prob(some))) is not self.product:
            self.product, self.sampler, self.survey = search(tempered)

    @classmethod
    def of(
        cls,
        prior: Prior,
        likelihood: Likelihood,
        observed: Summaries,
        seed: int,
        guide: Mixture | None = None,
        rough: bool = False,
    ) -> "Posterior":
        """Return the posterior of one observation's summaries. The other arguments are the constructor's."""
        return cls(prior, (Factor(Trials(likelihood, observed), prior.names),), seed, guide, rough)

    @property
    def summaries(self) -> Summaries:
        """The summaries of the first experiment, with a row for each trial or object."""
        return next(each.source.summaries for each in self.product.factors if isinstance(each.source, Learned))

    def sample(self, sample_shape: Any = (), *, seed: int | None = None) -> Tensor:
        """Draw equally weighted float64 samples of shape (*sample_shape, parameters), without derived ones.

        Each call gives new ones, unless it has a `seed`.
        """
        (shape, size), random = sample_sizes(sample_shape), self._random
        if seed is not None:
            random = Random(limits.count(seed, "seed", 0, limits.SEED), self.device)
        return self.sampler.sample(size, random)[0].reshape(*shape, len(self.prior))

    def log_prob(self, theta: Any) -> Tensor:
        """Return the normalised log density at theta of shape (..., parameters); -inf outside the prior."""
        points = self.prior.check(theta, self.device)
        rows = points.reshape(-1, len(self.prior))
        values = self.prior.log_prob(rows)
        inside = values.isfinite()
        if inside.any():
            values[inside] += self.product.log_prob(rows[inside]) - self.sampler.log_evidence[0]
        return values.reshape(points.shape[:-1])

    def completed(self, theta: Tensor) -> Tensor:
        """Expand rows of the free parameters to those of the first experiment's model, with the fixed values."""
        return self.product.own(self.product.factors[0], theta)

    def nearness(self, whole: Tensor) -> Tensor:
        """Return the log posterior density (rows,) at `whole`, to rank simulations by their nearness.

        Its columns are those of `completed`, but the fixed parameters may have other values, at which the likelihood is
        then evaluated.
        """
        factor = self.product.factors[0]
        free = whole[:, [factor.names.index(name) for name in self.prior.names]]
        if not factor.fixed:
            return self.log_prob(free)
        return self.prior.log_prob(free) + factor.power * factor.source.log_prob(whole) - self.sampler.log_evidence[0]

    def derived(self, **functions: Callable[[Any], Any]) -> "Posterior":
        """Add parameters to `constraints` and the plots, and return this posterior. Numbers also join the `chain`.

        Args:
            functions: by name. Each takes a dict with a column of samples for every parameter, and for every derived
                number before it. It returns a column, or for a vector such as a curve a row for each sample.
        """
        derived, samples = self._derived, torch.cat([self.survey, self._samples, self.most_probable[None]])
        for name, function in functions.items():
            derived = derived.including(name, function, self.prior.names, samples)
        self._derived = derived
        self.names = (*self.prior.names, *self._derived.scalars)
        return self

    def with_derived(self, samples: Tensor) -> Tensor:
        """Append a column for each derived parameter to samples of shape (rows, parameters)."""
        return self._derived.appended(samples)

    @cached_property
    def _samples(self) -> Tensor:
        return self.sample((_SUMMARY_SAMPLES,), seed=derive(self._seed, "chain"))

    @property
    def chain(self) -> Tensor:
        """The samples behind `constraints` and the plots, with a column for each of `names`."""
        return self.with_derived(self._samples)

    @cached_property
    def most_probable(self) -> Tensor:
        """The maximum a posteriori estimate, where the density peaks, of shape (parameters,)."""
        low, high = self.prior.low.to(self.survey), self.prior.high.to(self.survey)
        return summary.climbed(self.log_prob, self.survey, self.survey, low, high, self.prior.is_discrete)

    @torch.no_grad()
    def profile(self, name: str, values: Any = None) -> tuple[Tensor, Tensor]:
        """Return the profile likelihood: −2 ln of its maximum over the other parameters, less the lowest such value.

        The prior gives only its bounds and constraints. Nuisances stay averaged over.

        Args:
            name: of a parameter.
            values: at which to take it; by default 41 across the posterior.

        Returns:
            The values and their delta chi-square, each of shape (values,).

        Examples:
            >>> import torchdelfi as td
            >>> from scipy import stats
            >>> model = td.train(lambda mu, rng: rng.normal(mu, 0.5), {"mu": stats.norm()}, 4000)
            >>> model.posterior([1.0]).profile("mu", [0.0, 0.5, 1.0])[1].round().tolist()
            [4.0, 1.0, 0.0]
        """
        (place,) = self.prior.index([name])
        if values is None:
            grid = profile.usual_grid(
                summary.unwrapped(self.survey, self.prior) if name in self.prior.periodic else self.survey,
                self.prior,
                place,
            )
        else:
            grid = profile.given_grid(values, self.survey.device)
            checked = grid if name in self.prior.discrete else (grid.min(), grid.max())
            for value in () if name in self.prior.periodic else checked:
                require_within(self.prior, name, float(value))
        return grid, profile.delta_chi2(self.product.log_prob, self.prior, self.survey, place, grid)

    def constraints(self) -> dict[str, dict[str, Any]]:
        """Return the marginal statistics of each parameter, by its name.

        They are `mean`, `std`, `median`, `most_probable`, `low_68` to `high_95`, and `mean_error`, the error of the
        mean that is due to the fit. At each level whose interval runs into one bound there is also a limit, such as
        `upper_95` or `lower_68`. The interval of a periodic parameter may reach past the end of its range.
        A derived vector has arrays for its mean, its standard deviation and its quantiles.
        """
        return self.marginals() | self.bands()

    def probabilities(self, name: str) -> dict[float, float]:
        """Return the probability of each value of a discrete parameter. Of many ordered values, only the likely ones.

        Examples:
            >>> import torchdelfi as td
            >>> from scipy import stats
            >>> model = td.train(lambda theta, rng: rng.normal(2 * theta), {"on": stats.bernoulli(0.5)}, 2000)
            >>> {value: round(p, 1) for value, p in model.posterior([2.0]).probabilities("on").items()}
            {0: 0.1, 1: 0.9}
        """
        place, block = self.prior.discrete_parameter(name)
        theta = self.sampler.target.coordinates.backward(self.sampler.pool.z[0])
        shares = summary.probabilities(block, theta[:, place], self.sampler.log_weights[0].softmax(0)).tolist()
        return {key: p for key, p in zip(block.keys, shares, strict=True) if block.is_categorical or p > _UNLIKELY}

    def bands(self) -> dict[str, dict[str, Any]]:
        """Return the `constraints` of the derived vectors."""
        return {
            name: {key: column.numpy(force=True) for key, column in summary.intervals(values).items()}
            for name, values in self._derived.of_vectors(self._samples).items()
        }

    def marginals(self) -> dict[str, dict[str, Any]]:
        """Return the `constraints` of the parameters in `names`."""
        chain, shown = self.for_display(self._samples)
        columns = summary.intervals(chain) | {"most_probable": self.with_derived(self.most_probable[None])[0]}
        moves = self._changes.softmax(1) @ (near := self.for_display(self.survey[:_COMPARED])[0]) - near.mean(0)
        columns["mean_error"] = self.product.error_scale * moves.square().mean(0).sqrt()
        one_sided = {
            name: summary.one_sided_limits(chain[:, i], float(shown.low[i]), float(shown.high[i]))
            for i, name in enumerate(self.names)
            if name not in self.prior.discrete  # whose limit would exclude the very value that it has
        }
        return {
            name: {key: float(value[i]) for key, value in columns.items()} | one_sided.get(name, {})
            for i, name in enumerate(self.names)
        }

    def for_display(self, samples: Tensor) -> tuple[Tensor, Prior]:
        """Return samples with angles unwrapped and derived parameters added, and a prior that names and bounds them."""
        moved = summary.unwrapped(samples, self.prior)
        free = [
            name
            for i, name in enumerate(self.prior.names)
            if name in self.prior.periodic or not moved[:, i].equal(samples[:, i])
        ]
        return self.with_derived(moved), self.columns(free)

    def columns(self, unbounded: list[str] | None = None) -> Prior:
        """Return a placeholder prior that gives only the names, labels and bounds of the chain's columns.

        The parameters named in `unbounded` lose their bounds.
        """
        if not unbounded:
            derived = dict.fromkeys(self._derived.scalars, Normal(0.0, 1.0))
            return Prior([self.prior, derived]) if derived else self.prior
        whole = self.columns()
        low, high, at = whole.low.clone(), whole.high.clone(), whole.index(unbounded)
        low[at], high[at] = -math.inf, math.inf
        mean, scatter = whole.moments
        box = Prior.truncated_gaussian(mean, torch.diag(scatter.diagonal()), low, high, names=whole.names)
        return Prior(box, labels=whole.labels)

    def to_getdist(self) -> Any:
        """Return the chain as a `getdist.MCSamples`, with labels and bounds."""
        from torchdelfi.io.chains import as_getdist

        samples = as_getdist(self.chain, self.columns(), derived=len(self._derived.scalars))
        samples.used = self.used  # for `Prior.from_samples`
        return samples

    def to_arviz(self) -> Any:
        """Return samples for ArviZ: a `DataTree` with four chains, from independent runs of the sampler."""
        return replicas.as_arviz(self.sampler, self.chain, self.with_derived, self.names, self._seed)

    def plot(self, parameters: Sequence[str] | None = None, truths: Mapping[str, float] | None = None) -> Any:
        """Draw the triangle plot, and return the matplotlib figure.

        Args:
            parameters: the names of those to show, in order; by default the first 12.
            truths: values to mark, by name.
        """
        from torchdelfi.report.plots import triangle

        sets, shown = self.plotted()
        periods, marks = dict(zip(self.prior.names, self.prior.periods.tolist(), strict=True)), dict(truths or {})
        for name in marks.keys() & set(self.prior.periodic):  # shifted by whole periods, like the samples
            middle = float(next(iter(sets.values()))[:, self.names.index(name)].median())
            marks[name] += periods[name] * round((middle - marks[name]) / periods[name])
        return triangle(sets, shown, None, parameters, marks)

    def plot_band(self, name: str, axis: Any = None) -> Any:
        """Draw the median of a derived vector with its 68% and 95% bands, and return the matplotlib figure.

        Args:
            name: of the vector.
            axis: a value for each of its entries, such as redshifts. A pandas `Series` gives its name as the label.
        """
        from torchdelfi.report.bands import derived_band

        if name not in (bands := self.bands()):
            raise unknown("derived vector", name, bands)
        return derived_band(name, bands[name], axis)

    def predictive(self, simulator: Any, draws: int = 200, *, seed: int | None = None, **options: Any) -> Any:
        """Run the simulator at samples of the posterior, and return the data: the posterior predictive distribution.

        Nuisances are drawn from their prior. A failed call is replaced by another, as the observation did not fail.

        Args:
            simulator: as in `train`.
            draws: the number of simulations.
            seed: by default that of the posterior.
            options: `batched`, `takes`, `workers`, `executor` and `timeout`, as in `train`. A checkpoint that lacks the
                order or the prior of its fixed parameters and nuisances needs `prior` too.

        Returns:
            The data as `fit` takes them: an array with a first axis over the draws, a list of tables or catalogues, or
            a dict of those.

        Examples:
            >>> import torchdelfi as td
            >>> from scipy import stats
            >>> def line(slope, rng):
            ...     return rng.normal(slope * [1, 2, 3])
            >>> posterior = td.train(line, {"slope": stats.norm()}, 500).posterior([1.0, 2.0, 3.0])
            >>> draws = posterior.predictive(line, 100)
            >>> draws.shape, posterior.misfit(draws).passed
            ((100, 3), True)
        """
        from torchdelfi.validation.predictive import predictive

        return predictive(self, simulator, draws, self._seed if seed is None else seed, **options)

    def misfit(self, draws: Any, axis: Any = None) -> Any:
        """Test the observation against `predictive` draws. The finding names the part, row and column of the worst fit.

        `axis` is as in `plot_predictive`.
        """
        from torchdelfi.validation.predictive import predictive_test

        return predictive_test(self, draws, axis)

    def plot_predictive(self, draws: Any, axis: Any = None) -> Any:
        """Draw the observation and its residuals against `predictive` draws, and return the matplotlib figure.

        Args:
            draws: of the data.
            axis: what to plot against, such as energy or redshift: the name of a column or a part of the data, or a
                value for each row; or a dict of those by part. A pandas `Series` gives its name as the label.
        """
        from torchdelfi.report.bands import against_draws
        from torchdelfi.validation.predictive import panels

        return against_draws(panels(self, draws, axis))

    def plotted(self) -> tuple[dict[str, Tensor], Prior]:
        """Return the sets of samples for the triangle plot, by label, and the prior that names their columns."""
        chain, shown = self.for_display(self._samples)
        return {"torchdelfi": chain}, shown

    @cached_property
    def _changes(self) -> Tensor:
        """Each member's log-likelihood less the whole fit's, at some posterior samples: (members, samples)."""
        return self.product.changes(self.survey[:_COMPARED])

    @cached_property
    def error_budget(self) -> ErrorBudget:
        """The parts of `error`, by the stage in which they arise."""
        theta, factors = self.survey[:_COMPARED], self.product.factors
        log_likelihood, scatter = self.product.log_prob(theta), Variation.of(self._changes, theta).nats.median()
        informed = informed_parameters(log_likelihood, log_likelihood + self.prior.log_prob(theta))
        power, shortfalls = min(factor.power for factor in factors), (factor.source.shortfall for factor in factors)
        scatter += sum(factor.surrogate.error**2 / 4 for factor in factors if factor.surrogate)  # which is doubled
        return ErrorBudget.of(float(scatter), power, min(informed, len(self.prior)), shortfalls)

    @property
    def error(self) -> float:
        """The estimated KL divergence from the exact posterior, in nats. A shift by half a sigma costs 0.125."""
        return self.error_budget.total

    @cached_property
    def log_evidence(self) -> Estimate:
        """ln P(summary), with an error that combines Monte Carlo noise and the uncertainty of the fit."""
        product, sampler, theta = self._untempered
        changes = self._changes if product is self.product else product.changes(theta)
        fit_error = product.error_scale * float(log_mean_exp(changes, 1).square().mean().sqrt())
        return Estimate(float(sampler.log_evidence), math.hypot(float(sampler.error), fit_error, product.shared_error))

    def log_mean(self, log_function: Callable[[Tensor], Tensor]) -> Estimate:
        """Return the log of a positive function's posterior mean, with the errors of the sampler and of the fit.

        `log_function` maps theta (rows, parameters) to the function's logarithm (rows,).
        """
        values = log_function(self.survey)
        some = values[:_COMPARED]
        moves = log_mean_exp(self._changes + some, 1) - log_mean_exp(self._changes, 1) - log_mean_exp(some)
        noise = (1 / float(effective_share(values).clamp_min(1e-9)) - 1) / len(values)
        variance = self.product.error_scale**2 * float(moves.square().mean()) + noise
        return Estimate(float(log_mean_exp(values)), math.sqrt(max(0.0, variance)))

    def divergence(self, other: "Posterior") -> float:
        """Return a Monte Carlo estimate of KL(this ‖ other), in nats."""
        changes = (other.log_prob(self.survey) - self.log_prob(self.survey)).clamp_min(LOWEST)
        noise = float(log_mean_exp(changes))
        is_noise = abs(noise) < _EVIDENCE_NOISE and float(effective_share(changes)) > _GOOD_OVERLAP
        return max(0.0, noise * is_noise - float(changes.mean()))

    def _rows(self) -> list[tuple[str, str]]:
        texts = {name: constraint_text(values) for name, values in self.marginals().items()}
        texts |= {name: probability_text(self.probabilities(name)) for name in self.prior.discrete}
        rows = list(texts.items())
        rows += [("ln evidence", str(self.log_evidence)), ("estimated error", f"{figure(self.error, 2)} nats")]
        return [*rows, *(("warning", text) for text in self.warnings)]

    def __repr__(self) -> str:
        return as_text("Posterior", self._rows())

    def _repr_html_(self) -> str:
        return as_html("Posterior", self._rows())
