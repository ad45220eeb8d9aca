"""A trained model: a prior, a compressor and a learned likelihood, with the data that their checks need."""

import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.checks.advice import Advice
from torchdelfi.checks.check_data import CheckData
from torchdelfi.checks.finding import warnings_of
from torchdelfi.checks.known import unsimulated
from torchdelfi.checks.lengths import beyond_lengths, require_simulated_lengths
from torchdelfi.checks.objects import ObjectChecks, tally
from torchdelfi.checks.protocol import Case, Check
from torchdelfi.checks.quick import QUICK_CHECKS
from torchdelfi.checks.reach import ValidRegion
from torchdelfi.checks.recording import record_observations
from torchdelfi.compression.compressor import Compressor
from torchdelfi.core import limits
from torchdelfi.core.display import as_html, as_text
from torchdelfi.core.errors import DelfiWarning, InputError
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.simulations import Context, Simulations, Summaries
from torchdelfi.core.state import TRANSIENT, NotStorable, encode, storable
from torchdelfi.core.tensors import as_vector, in_chunks
from torchdelfi.data.dataset import Data
from torchdelfi.data.labelled import without_text
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import as_observed
from torchdelfi.data.reading import many_simulations, observation
from torchdelfi.estimators.likelihood import Likelihood
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.estimators.user import UserEstimator
from torchdelfi.model.record import OwnObservation, Record
from torchdelfi.posterior.error import Shortfall
from torchdelfi.posterior.factors import Formula, Trials
from torchdelfi.posterior.many import Map, Posteriors
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.posterior.product import Factor
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.priors.combining import united
from torchdelfi.priors.parameters import fixed_after_training
from torchdelfi.priors.prior import Prior
from torchdelfi.priors.roles import Roles
from torchdelfi.priors.usage import OF_TRAINING, PRIOR, Term, Usage, require_independent, require_independent_trials
from torchdelfi.storage import checkpoint

if TYPE_CHECKING:
    from torchdelfi.model.distribution import SummaryDistribution

_MOCKS = 200  # of a forecast, which give the scatter of a mean to 5%


@storable("model")
@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A prior, a compressor and a learned likelihood, from `train`, `fit` or `load`. Printing it says what was chosen.

    Attributes:
        prior: of the inferred parameters.
        compressor: call it on one simulation or on many, for their summaries. It has a `.description`.
        proposal: the distribution of the last round, with `.sample` and `.log_prob`; None after a single round.

    Examples:
        >>> import torchdelfi as td
        >>> from scipy import stats
        >>> model = td.train(lambda theta, rng: rng.normal(theta), {"mu": stats.norm()}, 500)
        >>> model.compressor.description, model.log_likelihood([[0.0], [1.0]], observed=[0.5]).shape
        ('no compression', torch.Size([2]))
    """

    prior: Prior
    compressor: Compressor
    estimator: Estimator
    likelihood: Likelihood
    check_data: CheckData
    record: Record
    roles: Roles
    observation: OwnObservation | None = None
    proposal: Proposal | None = None
    checks: tuple[Check, ...] = field(default=QUICK_CHECKS, metadata=TRANSIENT)
    training: Simulations | None = field(default=None, metadata=TRANSIENT)

    @property
    def fixed(self) -> dict[str, float]:
        """The values of the parameters that were fixed, by name."""
        return dict(self.roles.fixed)

    @property
    def nuisances(self) -> tuple[str, ...]:
        """The names of the parameters that were marginalised over."""
        return tuple(self.roles.nuisances)

    @property
    def device(self) -> torch.device:
        """The device that holds the model's tensors."""
        return self.check_data.cloud.centre.device

    @property
    def layout(self) -> Layout:
        """The names and shapes of the parts of one simulation."""
        assert self.compressor.layout is not None
        return self.compressor.layout

    @property
    def advice(self) -> Advice:
        """The remedies that this model's warnings may suggest."""
        return Advice(self.check_data.reach is None, len(self.prior))

    @property
    def valid_region(self) -> ValidRegion:
        """The region of parameters in which there were enough simulations to trust the likelihood."""
        return ValidRegion.of(self.prior, self.proposal, self.check_data.reach, self.device)

    def usage(self, data: Data, summaries: Summaries) -> Usage:
        """Return the observations, nuisances and known values that the likelihood of some trials uses.

        `data` are the trials in the model's layout, and `summaries` has a row for each.
        """
        observations = record_observations(data, self.compressor, self.likelihood, self.check_data)
        known = Trials(self.likelihood, summaries).informative_values()
        return Usage(tuple(observations), self.nuisances, tuple(np.unique(known[np.isfinite(known)]).tolist()))

    def behind(self, prior: Prior) -> Usage:
        """Return the data and nuisances that were used to make `prior` and the prior of the model's nuisances."""
        return Usage.of_all([prior.used, self.roles.behind_nuisances or Usage()])

    def used(self) -> Usage:
        """Return the data and nuisances that the posterior of the model's own observation uses, with the prior's."""
        return Usage.of_all([self.used_by_its_observation(), self.behind(self.prior)])

    def used_by_its_observation(self) -> Usage:
        """Return the data and nuisances that the likelihood of the model's own observation uses."""
        return self.usage(*self._observation(None))

    def observing(self, data: Data) -> "Model":
        """Return a copy whose own observation is `data`, which must be in the model's layout."""
        values, lengths = data.packed()
        summaries = self._summary(data)
        own = values.to(self.device, torch.float64), tuple(lengths[:, 0].tolist()), summaries.x, summaries.context
        return replace(self, observation=OwnObservation(*own))

    @property
    def observed_summary(self) -> Tensor | None:
        """The summaries of its own observation, of shape (summaries,)."""
        return None if self.observation is None else self.observation.x[0]

    def _is_own(self, summaries: Summaries) -> bool:
        return self.observation is not None and summaries is self.observation.summaries

    def shortfall(self, summaries: Summaries) -> Shortfall:
        """Return the errors that training has measured. The rounds count only for their own observation."""
        compressor = self.compressor
        left = max(compressor.leftover.nats if compressor.leftover else 0.0, math.log1p(compressor.widening or 0.0))
        move = self.record.moves[-1] if self._is_own(summaries) and self.record.moves else 0.0
        return Shortfall(compressor.unlearned or 0.0, left, move)

    def posterior(
        self,
        observed: Any = None,
        *,
        prior: Any = None,
        log_likelihood: Callable[..., Any] | None = None,
        seed: int | None = None,
        independent: bool = False,
        fixed: Mapping[str, float] | None = None,
        own_nuisances: Sequence[str] = (),
        distinct: bool = False,
    ) -> Posterior:
        """Return the posterior of an observation, and run the quick checks. It needs no new simulations.

        Args:
            observed: raw data in a simulation's form, by default those given in training. Names are matched.
            prior: replaces the model's own for some or all parameters, and must lie within it, but for tails, which
                are cut off.
            log_likelihood: an external one to multiply by, from theta of shape (rows, parameters) to (rows,). If it
                returns booleans, it is a constraint that holds where they are true.
            seed: of the sampler, by default that of training.
            independent: whether `observed` has several trials of the experiment, with one more axis in front.
            fixed: values for some parameters, by name. The others get their conditional prior, and the evidence is
                that of this nested model. An external log-likelihood still gets all columns.
            own_nuisances: the names of nuisances that are drawn anew for each trial, and for any result behind the
                prior. One that they share cannot be averaged over in each, so any other is refused.
            distinct: whether the trials, and the data behind the prior, are independent even where their values agree.

        Examples:
            >>> import torchdelfi as td
            >>> from scipy import stats
            >>> model = td.train(lambda theta, rng: rng.normal(theta), {"mu": stats.norm()}, 2000)
            >>> round(model.posterior([[1.0], [1.5], [1.5]], independent=True).constraints()["mu"]["std"], 1)
            0.5
        """
        data, summaries = self.many_observations(observed, "trial") if independent else self._observation(observed)
        seed = self.chosen_seed(seed)
        chosen, values = self._prior(prior), {} if fixed is None else fixed_after_training(self.prior, fixed)
        require_simulated_lengths(data, self.check_data.lengths, "trial" if independent else "observation")
        varied = [name for name in chosen.names if name not in values]
        terms = {"this experiment": Term(self.usage(data, summaries), varied)}
        if isinstance(other := getattr(log_likelihood, "__self__", None), Model):
            terms["the external likelihood"] = Term(other.used_by_its_observation(), other.prior.names)
        require_independent(terms | {PRIOR: Term(self.behind(chosen))}, own_nuisances, distinct)
        require_independent_trials(terms["this experiment"].used, own_nuisances)
        trials = Trials(self.likelihood, summaries, self.shortfall(summaries))
        if not distinct:
            others = Usage.of_all([self.behind(chosen), *(term.used for term in list(terms.values())[1:])])
            trials = trials.counting_once(others.known, among_trials=True)
        sources = [trials] if log_likelihood is None else [trials, Formula.of(log_likelihood, self.device)]
        factors = tuple(Factor(source, self.prior.names, values) for source in sources)
        guide = self.proposal.mixture if self.proposal is not None and prior is None and not values else None
        posterior = Posterior(chosen.given(values) if values else chosen, factors, seed, guide)
        posterior.model, posterior.data = self, data
        posterior.likelihood_used = Usage.of_all(term.used for term in terms.values())
        posterior.used = Usage.of_all([posterior.likelihood_used, self.behind(chosen)])
        parts = self.compressor, self.likelihood, self.check_data, self.valid_region, self.advice
        case = Case(data, summaries, *parts, self.record.simulations, Random(derive(seed, "checks"), self.device))
        posterior.findings = [finding for check in self.checks if (finding := check(case, posterior)) is not None]
        doubts = warnings_of(posterior.findings)
        posterior.warnings = [*doubts, *self.record.warnings]
        for doubt in doubts:
            warnings.warn(doubt, DelfiWarning, stacklevel=2)
        return posterior

    def posteriors(self, observed: Any, *, prior: Any = None, seed: int | None = None) -> Posteriors:
        """Return the posteriors of many observations, far faster than one by one. Each has its own warnings.

        Args:
            observed: raw data with one more axis in front, or a list of observations, as `fit` takes simulations.
            prior, seed: as in `posterior`.

        Examples:
            >>> import torchdelfi as td
            >>> from scipy import stats
            >>> model = td.train(lambda theta, rng: rng.normal(theta), {"mu": stats.norm()}, 500)
            >>> model.posteriors([[-2.0], [0.0], [2.0]]).sample((100,)).shape
            torch.Size([3, 100, 1])
        """
        posteriors = self.checked_posteriors(*self.many_observations(observed, "observation"), prior, seed)
        if counts := tally(posteriors):
            warnings.warn(f"{counts} See their `warnings`.", DelfiWarning, stacklevel=2)
        return posteriors

    def checked_posteriors(
        self, data: Data, summaries: Summaries, prior: Any = None, seed: int | None = None, each: Map = map
    ) -> Posteriors:
        """Return the posteriors of many observations with the flags of the quick checks, and issue no warning.

        Args:
            data: the observations, in the model's layout.
            summaries: a row for each. One with NaN is flagged, and has no result.
            prior, seed: as in `posterior`.
            each: maps a function over batches of observations, perhaps in parallel.
        """
        chosen, is_beyond = self._prior(prior), torch.from_numpy(beyond_lengths(data, self.check_data.lengths).any(0))
        if (earlier := self.behind(chosen)).observations:  # among many objects, only a certain match is no chance
            terms = {"the observations": Term(self.usage(data, summaries), chosen.names), PRIOR: Term(earlier)}
            require_independent(terms, distinct=len(data) > 1, remedies=OF_TRAINING)
        summaries = summaries.failing(is_beyond.to(summaries.device))
        posteriors = Posteriors(chosen, self.likelihood, summaries, self.chosen_seed(seed), each=each)
        self.flag(posteriors, data, self.chosen_seed(seed), each)
        return posteriors

    def flag(self, posteriors: Posteriors, data: Data, seed: int, each: Map = map) -> None:
        """Run the quick checks on the posteriors of many observations, and set their flags."""
        checks = ObjectChecks(
            self.compressor, self.likelihood, self.check_data.cloud, self.check_data.references, self.valid_region
        )
        posteriors.flags = checks.flags(posteriors, data, derive(seed, "checks"), each)
        posteriors.messages, posteriors.doubts = checks.messages, self.record.warnings

    def forecast(self, theta: Any, observed: Any = None, *, seed: int | None = None) -> dict[str, dict[str, float]]:
        """Return the constraints to expect if `theta` is true. It needs no new simulations.

        Args:
            theta: a value for each parameter, as a vector or a dict.
            observed: with `given`, data whose known quantities the mocks share; by default those of training. They
                must lie among the simulated ones.
            seed: of the mocks, by default that of training.

        Returns:
            By name, the `mean`, `std`, `median` and `low_68` to `high_95`, each as the median over 200 mock
            observations from the learned likelihood; and the `scatter` of their means.

        Examples:
            >>> import torchdelfi as td
            >>> from scipy import stats
            >>> model = td.train(lambda mu, rng: rng.normal(mu, 0.1 * mu), {"mu": stats.uniform(1, 9)}, 2000)
            >>> [round(model.forecast({"mu": mu})["mu"]["std"], 1) for mu in (2.0, 4.0)]
            [0.2, 0.4]
        """
        found, doubts = self.forecast_with_doubts(theta, observed, seed)
        for doubt in doubts:
            warnings.warn(doubt, DelfiWarning, stacklevel=2)
        return found

    @torch.no_grad()
    def forecast_with_doubts(
        self, theta: Any, observed: Any = None, seed: int | None = None
    ) -> tuple[dict[str, dict[str, float]], list[str]]:
        """Return the result of `forecast` and the text of its warnings, without issuing them."""
        point = self.prior.check(theta, self.device).reshape(-1, len(self.prior))
        if len(point) != 1 or not self.prior.log_prob(point).isfinite():
            raise InputError(f"a forecast needs one point within the prior, {self.prior}; got {point[:3].tolist()}")
        context = self._planned_context(observed, point).expand(_MOCKS)
        random = Random(derive(self.chosen_seed(seed), "forecast"), self.device)
        mocks = Summaries(self.likelihood.sample(point.expand(_MOCKS, -1), random, context), context)
        posteriors, region = Posteriors(self.prior, self.likelihood, mocks, self.chosen_seed(seed)), self.valid_region
        found = {
            name: {key: float(values.nanmedian()) for key, values in own.items()}
            | {"scatter": float(own["mean"][own["mean"].isfinite()].std())}
            for name, own in posteriors.constraints().items()
        }
        is_outside = region.outside(point) or not region.finding(posteriors.survey.flatten(0, 1)).passed
        return found, [f"The forecast {region.words}."] * bool(is_outside)

    def _planned_context(self, observed: Any, point: Tensor) -> Context:
        """Return the known quantities and the gaps that the mocks of a forecast share, as one row."""
        if not self.compressor.has_context:
            if observed is not None and not self._is_own(self._observation(observed)[1]):
                raise InputError(
                    "a forecast takes only known quantities from `observed`, and this model has none, so its mocks "
                    "have the simulator's noise. Leave `observed` out, or train with the error bars in `given`"
                )
            return Context.empty(point)
        context = self._observation(observed)[1].context
        if outside := unsimulated(self.compressor, context):
            raise InputError(
                f"the known quantities of this forecast lie outside those that were simulated ({outside}), so its "
                "errors would be wrong. Simulate with known quantities and gaps like those of the planned data"
            )
        return context

    def _prior(self, prior: Any) -> Prior:
        return self.prior if prior is None else united([self.prior], prior)

    def many_observations(self, observed: Any, what: str) -> tuple[Data, Summaries]:
        """Return several observations in the layout, and their summaries. `what` names one of them in an error."""
        each = many_simulations(without_text(observed, self.layout), f"the {what}s")
        data = as_observed(each, self.layout, f"each {what}")
        summaries = self.compressor.summaries(data)
        if not summaries.successful.all():
            raise InputError(f"{what} {int((~summaries.successful).nonzero()[0])} has NaN or infinity")
        return data, summaries

    def chosen_seed(self, seed: int | None) -> int:
        """Return the user's seed after a check, or that of training."""
        return limits.count(self.record.seed if seed is None else seed, "seed", 0, limits.SEED)

    def log_likelihood(self, theta: Any, observed: Any = None) -> Tensor:
        """Return the learned ln P(summary | theta), which is differentiable in theta.

        Args:
            theta: of shape (..., parameters), or a table or dict of them. The result has the leading shape.
            observed: as in `posterior`.
        """
        points = self.prior.check(theta, self.device)
        rows = points.reshape(-1, len(self.prior))
        self.prior.require_values(rows, "theta")
        data, summary = self._observation(observed)
        require_simulated_lengths(data, self.check_data.lengths, "observation")
        summaries = summary.expand(len(rows))
        return in_chunks(self.likelihood.log_prob, summaries.x, rows, summaries.context).reshape(points.shape[:-1])

    def distribution(self, theta: Any, observed: Any = None) -> "SummaryDistribution":
        """Return the learned likelihood at `theta` as a Pyro distribution, for a site in a model of your own.

        Its values are summaries, as `model.compressor(data)` gives them. `log_prob` is that of `log_likelihood`, and is
        differentiable in theta. Beyond the prior's bounds it falls steeply, as nothing was simulated there.

        Args:
            theta: a tensor of shape (..., parameters), or a dict of tensors by name. The leading shape is the batch.
            observed: with `given` or `gaps`, data whose known quantities and gaps the samples share: one observation,
                or one for each place along the last axis of the batch. `log_prob` takes them from its value.

        Examples:
            >>> import torch, torchdelfi as td
            >>> from scipy import stats
            >>> model = td.train(lambda theta, rng: rng.normal(theta), {"mu": stats.norm()}, 500)
            >>> likelihood = model.distribution({"mu": torch.zeros(8)})
            >>> likelihood.log_prob(model.compressor(torch.ones(8, 1))).shape
            torch.Size([8])
        """
        from torchdelfi.model.distribution import SummaryDistribution

        context = (
            None if observed is None else self.compressor.unpacked(torch.atleast_2d(self.compressor(observed))).context
        )
        return SummaryDistribution(self, theta, context)

    def log_success(self, theta: Any) -> Tensor:
        """Return the learned log-chance that a simulation at `theta` (..., parameters) succeeds, or is detected."""
        points = self.prior.check(theta, self.device)
        return self.likelihood.log_success(points.reshape(-1, len(self.prior))).reshape(points.shape[:-1])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file to `path`, whole or not at all. It holds no code and no pickle."""
        try:
            encode(estimator := self.estimator, {})
        except NotStorable:  # only a refit needs it, and `load` takes it again
            estimator = UserEstimator(type(self.estimator).__name__)
        try:
            checkpoint.write(Path(path), "model", replace(self, estimator=estimator))
        except NotStorable as error:
            raise InputError(f"this model has no checkpoint: {error}, as its class is not marked @storable") from None

    def _observation(self, observed: Any) -> tuple[Data, Summaries]:
        """Return an observation in the layout, and its summaries. Those of the model's own need no user code."""
        if self.observation is not None:
            stored = self.observation.data(self.layout)
            data = stored if observed is None else observation(observed, self.layout)
            pairs = zip(data.parts, stored.parts, strict=True)
            if all(np.array_equal(given[0], kept[0], equal_nan=True) for given, kept in pairs):
                return data, self.observation.summaries
        elif observed is None:
            raise InputError("this model was trained without an observation, so it needs one")
        else:
            data = observation(observed, self.layout)
        return data, self._summary(data)

    def _summary(self, data: Data) -> Summaries:
        summary = as_vector(self.compressor.summaries(data).packed(), "the observation's summary", None, self.device)
        return self.compressor.unpacked(summary[None])

    def describe(self) -> list[tuple[str, str]]:
        """Return the rows (label, text) that printing the model shows."""
        record = self.record
        lost = f", {record.lost:,} lost" * bool(record.lost)
        groups = f" from {record.groups:,} independent runs" * bool(record.groups)
        return [
            ("parameters", ", ".join(self.prior.names)),
            *[("fixed", ", ".join(f"{name} = {value:g}" for name, value in self.fixed.items()))] * bool(self.fixed),
            *[("nuisances", ", ".join(self.nuisances))] * bool(self.nuisances),
            (
                "simulations",
                f"{record.simulations:,}{groups} in {record.rounds} round(s), {record.failures:,} failed{lost}",
            ),
            ("data", str(self.layout)),
            *(self.compressor.known.describe() if self.compressor.known else ()),
            ("summaries", str(len(self.check_data.cloud.centre))),
            ("compressor", self.compressor.description),
            ("estimator", self.likelihood.description),
            *(("note", note) for note in record.notes),
        ]

    def __repr__(self) -> str:
        return as_text("Model", self.describe())

    def _repr_html_(self) -> str:
        return as_html("Model", self.describe())
