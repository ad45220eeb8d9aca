"""`train` and `fit`: simulate, compress, and learn the likelihood."""

import os
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import torch
from torch import Tensor

from torchdelfi import __version__
from torchdelfi.compression.choose import Compression
from torchdelfi.compression.score import Setting
from torchdelfi.core import limits
from torchdelfi.core.errors import DelfiWarning, InputError, StoreClash
from torchdelfi.core.outliers import marked_rows
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import Device, as_rows, as_tensor, as_vector, finite_rows, in_chunks, resolve_device
from torchdelfi.diagnostics.misspecification import RawReference, SummaryCloud
from torchdelfi.diagnostics.simulations import flaws, mismatches
from torchdelfi.estimators.choose import as_estimator
from torchdelfi.estimators.gmm import GMM
from torchdelfi.estimators.likelihood import Training, fit_likelihood
from torchdelfi.estimators.protocol import Estimator
from torchdelfi.model import Model, Record
from torchdelfi.posterior.posterior import Posterior
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.priors.parameters import as_parameters, require_prior_draws
from torchdelfi.simulation.adapter import Simulator
from torchdelfi.simulation.campaign import RAW_SAMPLE, Batch, Campaign
from torchdelfi.simulation.executors import open_executor
from torchdelfi.simulation.store import Store

_DEFAULT_ROUNDS = 4
_SMALLEST_ROUND = 50


@dataclass(frozen=True)
class Rounds:
    """At most `most` rounds, stopping early once the posterior moves by less than `tolerance` nats in one."""

    most: int
    tolerance: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "most", limits.count(self.most, "rounds", 1, limits.ROUNDS))
        if not self.tolerance >= 0:
            raise InputError(f"the tolerance must be a number of nats, zero or more; got {self.tolerance}")


def train(
    simulator: Callable[..., Any],
    prior: Any,
    simulations: int = 1000,
    *,
    observed: Any = None,
    rounds: int | Rounds | None = None,
    estimator: str | Estimator = "mdn",
    compressor: Any = "auto",
    seed: int = 0,
    device: Device = "cpu",
    batched: bool | int = False,
    workers: int = 1,
    executor: Any = None,
    store: str | os.PathLike[str] | Store | None = None,
) -> Model:
    """Run at most `simulations` simulations, those for compression included, and learn from them.

    With `observed`, rounds after the first draw near its posterior; the default is four. Without it there is one
    round, and the model serves any observation. With `store`, a folder, a repeated call resumes.

    >>> from torch.distributions import Normal
    >>> model = train(lambda theta, rng: theta + rng.normal(size=1), {"mu": Normal(0.0, 1.0)}, 500)
    >>> round(float(model.posterior([2.0]).sample((4000,)).mean()))
    1
    """
    budget = limits.count(simulations, "simulations", limits.FEWEST_SIMULATIONS, limits.SIMULATIONS)
    learner = _Learner(prior, observed, estimator, seed, device)
    adapter = Simulator(simulator, learner.parameters.whole.names, batched, learner.device)
    schedule = _schedule(rounds, budget, learner)
    store = store if store is None or isinstance(store, Store) else Store(store)
    with store.locked() if store else nullcontext(), open_executor(workers, executor) as pool:
        campaign = Campaign(adapter, learner.parameters, learner.seed, pool, store)
        if learner.observed is not None:
            campaign.expect(len(learner.observed))
        learner.prepare(compressor, learner.observed_shape, campaign, budget)
        model = _run_rounds(learner, campaign, schedule, budget)
    return learner.finished(model, campaign.spent, campaign.warnings, campaign.first_error, campaign.seconds)


def fit(
    theta: Any,
    data: Any,
    prior: Any,
    *,
    observed: Any = None,
    estimator: str | Estimator = "mdn",
    compressor: Any = "auto",
    seed: int = 0,
    device: Device = "cpu",
) -> Model:
    """Learn from simulations that were already run: one row of `theta` and of `data` for each.

    They need not follow the prior, except for the GMM. A row of data with NaN counts as a failed simulation.
    """
    learner = _Learner(prior, observed, estimator, seed, device)
    parameters, values = learner.parameters, as_tensor(data, "data", learner.device)
    points, rows = as_rows(theta, "theta", learner.device), as_rows(values, "data", learner.device)
    if points.shape[1] != len(parameters.whole) or len(points) != len(rows):
        raise InputError(
            f"theta must have shape ({len(rows)}, {len(parameters.whole)}), a row for each row of data and a column "
            f"for each parameter; got {tuple(points.shape)}"
        )
    if not finite_rows(points).all():
        raise InputError(f"theta has NaN or infinity in row {int((~finite_rows(points)).nonzero()[0])}")
    for name, value in parameters.fixed.items():
        if not torch.allclose(points[:, parameters.whole.index([name])], points.new_tensor(value), atol=0):
            raise InputError(f"{name} is fixed at {value}, but the simulations have other values of it")
    if learner.observed is not None:
        as_vector(learner.observed, "the observation", rows.shape[1], learner.device)
    if parameters.nuisances is not None:
        require_prior_draws(points[:, parameters.whole.index(parameters.nuisances.names)], parameters.nuisances)
    points = parameters.inferred_part(points).clone()
    if isinstance(learner.estimator, GMM):
        require_prior_draws(points, parameters.inferred)
    doubts = mismatches(points, parameters.inferred)
    learner.prepare(compressor, tuple(values.shape[1:]))
    output = in_chunks(learner.compression.before, rows) if learner.compression.streams else rows
    training = Training(points, output, torch.zeros_like(points[:, 0], dtype=torch.long))
    return learner.finished(learner.learn(training, rows[:RAW_SAMPLE]), len(points), doubts)


def _schedule(rounds: int | Rounds | None, budget: int, learner: "_Learner") -> Rounds:
    joint = isinstance(learner.estimator, GMM)
    if rounds is None:
        most = 1 if joint or learner.observed is None else min(_DEFAULT_ROUNDS, budget // _SMALLEST_ROUND)
        return Rounds(max(1, most))
    schedule = rounds if isinstance(rounds, Rounds) else Rounds(rounds)
    if schedule.most > 1 and learner.observed is None:
        raise InputError("rounds need an observation to aim at; pass observed=, or use one round")
    if schedule.most > 1 and joint:
        raise InputError("the GMM needs simulations from the prior, so it cannot train in rounds; use the MDN")
    if budget // schedule.most < limits.FEWEST_SIMULATIONS:
        raise InputError(f"{schedule.most} rounds need {schedule.most * limits.FEWEST_SIMULATIONS} simulations or more")
    return schedule


def _run_rounds(learner: "_Learner", campaign: Campaign, schedule: Rounds, budget: int) -> Model:
    """Follow the store's plans as far as they go, then make new ones."""
    batches: list[Batch] = []
    moves: list[float] = []
    posterior: Posterior | None = None
    compress = learner.compression.before if learner.compression.streams else None
    while True:
        plan, left = campaign.upcoming(), budget - campaign.spent
        if left < (1 if batches else limits.FEWEST_SIMULATIONS):
            raise InputError(f"compression took {campaign.spent:,} of the {budget:,} simulations, and left too few")
        if plan is None:
            proposal = None if posterior is None else learner.proposal(posterior, len(batches))
            size = -(-left // max(1, schedule.most - len(batches)))
            plan = campaign.plan_draws(size, 0 if proposal is None else len(batches), proposal)
        if plan.proposal is not None:
            if schedule.most == 1:
                raise StoreClash("the store holds simulations from several rounds; ask for rounds, or use a new store")
            campaign.require("observation", learner.observed)
        batches.append(campaign.run(plan, compress, left))
        if schedule.most == 1 and campaign.spent < budget:
            continue
        draft = len(batches) < schedule.most - 1 and campaign.spent < budget and not schedule.tolerance
        model = learner.learn(learner.gathered(batches), batches[0].raw_sample, draft)
        if schedule.most == 1:
            return model
        previous, posterior = posterior, learner.posterior(model)
        moves += [] if previous is None else [posterior.divergence(previous)]
        if campaign.spent >= budget or (moves and moves[-1] < schedule.tolerance):
            return learner.after_rounds(model, plan.proposal, moves)


class _Learner:
    """The checked arguments that `train` and `fit` share, and the steps from simulations to a model."""

    def __init__(self, prior: Any, observed: Any, estimator: str | Estimator, seed: int, device: Device) -> None:
        self._start = time.perf_counter()
        self.parameters, self.estimator = as_parameters(prior), as_estimator(estimator)
        self.seed, self.device = limits.count(seed, "seed", 0, limits.SEED), resolve_device(device)
        self.observed, self.observed_shape = None, None
        if observed is not None:
            self.observed = as_vector(observed, "the observation", None, self.device)
            self.observed_shape = tuple(as_tensor(observed, "the observation").squeeze().shape)

    def _random(self, *labels: object) -> Random:
        return Random(derive(self.seed, *labels), self.device)

    def prepare(
        self, compressor: Any, shape: tuple[int, ...] | None, campaign: Campaign | None = None, budget: int = 0
    ) -> None:
        setting = Setting(self.parameters, self.observed, self.device, campaign, budget)
        self.compression = Compression(compressor, setting, shape)

    def gathered(self, batches: list[Batch]) -> Training:
        theta = self.parameters.inferred_part(torch.cat([batch.plan.theta for batch in batches]))
        width = max(batch.output.shape[1] for batch in batches)
        output = batches[0].output if len(batches) == 1 else torch.cat([b.output.expand(-1, width) for b in batches])
        rounds = torch.cat([torch.full_like(batch.plan.seeds, batch.plan.round) for batch in batches])
        return Training(theta.to(self.device), output.to(self.device), rounds.to(self.device))

    @torch.no_grad()
    def learn(self, outputs: Training, raw_sample: Tensor, draft: bool = False) -> Model:
        """`raw_sample` has the raw data of the first rows."""
        random, prior, size = self._random("fit", len(outputs)), self.parameters.inferred, raw_sample.shape[1]
        target = None if self.observed is None else self.compression.before(self.observed[None])[0]
        marked = marked_rows(outputs.summary, target)
        if marked.any():
            outputs = replace(outputs, summary=outputs.summary.masked_fill(marked[:, None], torch.nan))
            raw_sample = raw_sample.masked_fill(marked[: len(raw_sample), None].to(raw_sample.device), torch.nan)
        compressor, usable, summary = self.compression.finish(
            outputs.theta, outputs.summary, size, random, outputs.round
        )
        training = Training(outputs.theta, summary, outputs.round)[usable]
        fisher = compressor.fisher and compressor.fisher.over(self.parameters)
        likelihood = to_device(fit_likelihood(training, prior, self.estimator, fisher, random, draft), self.device)
        cloud, raw = SummaryCloud.of(training, likelihood.warp), None
        if compressor.stages:
            own = usable[: len(raw_sample)].nonzero()[:, 0]
            data = raw_sample.to(self.device)[own]
            # The estimator's summaries of a learned map are cross-fitted, and so are no function of the data alone.
            seen = compressor.rows(data) if self.compression.learns(outputs.summary.shape[1]) else summary[own]
            raw = RawReference.of(outputs.theta[own], data, cloud.white(seen))
        versions = {"torchdelfi": __version__} | {name: version(name) for name in ("torch", "numpy", "pyro-ppl")}
        failures = int((~finite_rows(outputs.summary)).sum())
        doubts = () if draft else tuple(flaws(training, likelihood, int(marked.sum())))
        record = Record(self.seed, len(outputs), versions, failures, notes=likelihood.notes, warnings=doubts)
        model = Model(prior, compressor, self.estimator, likelihood, fisher, cloud, raw, record, training=training)
        if self.observed is None:
            return model
        summary = as_vector(compressor(self.observed), "the observation's summary", None, self.device)
        return replace(model, observed=self.observed, observed_summary=summary)

    def posterior(self, model: Model) -> Posterior:
        assert model.observed_summary is not None
        return Posterior(model.prior, model.likelihood, model.observed_summary, self.seed)

    def proposal(self, posterior: Posterior, round: int) -> Proposal:
        return Proposal.around(posterior.sampler.target, posterior.prior, self._random("proposal", round))

    def after_rounds(self, model: Model, proposal: Proposal | None, moves: list[float]) -> Model:
        if proposal is not None:
            proposal = replace(to_device(proposal, self.device), prior=model.prior)
        return replace(
            model, proposal=proposal, record=replace(model.record, rounds=len(moves) + 1, moves=tuple(moves))
        )

    def finished(
        self, model: Model, simulations: int, doubts: list[str], error: str | None = None, simulating: float = 0.0
    ) -> Model:
        record, doubts = model.record, [*doubts, *model.record.warnings]
        if record.failures:
            cause = f"The first traceback:\n{error}" if error else "They gave NaN, infinity or a stand-in."
            doubts = [
                *doubts,
                f"{record.failures:,} of {record.simulations:,} simulations failed. The posterior and the evidence "
                f"allow for that by taking the observation as a success, which is wrong if a bug is the cause. {cause}",
            ]
        for doubt in doubts:
            warnings.warn(doubt, DelfiWarning, stacklevel=3)
        seconds = {"simulation": simulating, "fit": time.perf_counter() - self._start - simulating}
        return replace(model, record=replace(record, simulations=simulations, warnings=tuple(doubts), seconds=seconds))
