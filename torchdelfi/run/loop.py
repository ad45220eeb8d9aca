"""The one loop: plan simulations, take their results, learn, and aim the next round."""

import math
from copy import copy
from dataclasses import dataclass, replace

import torch

from torchdelfi.compression.learned_score import GUIDED
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError, StoreClash
from torchdelfi.core.seeding import Random
from torchdelfi.core.simulations import Simulations
from torchdelfi.core.state import to_device
from torchdelfi.diagnostics.cuts import LeftOut
from torchdelfi.diagnostics.losses import Losses
from torchdelfi.estimators.protocol import Estimator, needs_prior_draws
from torchdelfi.model import Model
from torchdelfi.posterior.posterior import Posterior, target_of
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.priors.parameters import Parameters
from torchdelfi.run.collection import Collection, Steps
from torchdelfi.run.learning import CheckInputs, Learner
from torchdelfi.run.lost_calls import Fates
from torchdelfi.run.nuisances import averaged, for_every_parameter
from torchdelfi.run.reduction import joined_rows
from torchdelfi.run.request import Batch
from torchdelfi.selection.effort import DRAFT, FULL, INTERIM, Effort
from torchdelfi.simulation.shards import Plan

_DEFAULT_ROUNDS = 4  # more cost fits and gain little on the benchmarks
_MATCHED_SHARE = 0.15  # the most of the last round that simulations with matched seeds may take
_SMALLEST_ROUND = 50  # fewer simulations cannot aim the next round


@dataclass(frozen=True)
class Rounds:
    """A number of rounds that ends early once the posterior has settled. Pass it as `rounds=`.

    Args:
        most: the most rounds. Each gets an equal share of the simulations.
        tolerance: stop once a round moves the posterior by fewer nats than this.

    Examples:
        >>> Rounds(10, tolerance=0.05)
        Rounds(most=10, tolerance=0.05)
    """

    most: int
    tolerance: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "most", limits.count(self.most, "rounds", 1, limits.ROUNDS))
        if not self.tolerance >= 0:
            raise InputError(f"the tolerance must be a number of nats, zero or more; got {self.tolerance}")


def as_rounds(rounds: int | Rounds | None, budget: int, estimator: Estimator, has_observation: bool) -> Rounds:
    if rounds is None:
        aims = has_observation and not needs_prior_draws(estimator)
        return Rounds(max(1, min(_DEFAULT_ROUNDS, budget // _SMALLEST_ROUND)) if aims else 1)
    rounds = rounds if isinstance(rounds, Rounds) else Rounds(rounds)
    if rounds.most > 1 and not has_observation:
        raise InputError("rounds need an observation to aim at; pass observed=, or use one round")
    if rounds.most > 1 and needs_prior_draws(estimator):
        raise InputError("the GMM needs simulations from the prior, so it cannot train in rounds; use the MDN")
    if budget // rounds.most < limits.FEWEST_SIMULATIONS:
        raise InputError(f"{rounds.most} rounds need {rounds.most * limits.FEWEST_SIMULATIONS} simulations or more")
    return rounds


def reduced(batches: list[Batch], collection: Collection) -> Simulations:
    """Return the simulations of some batches, on the device on which they are learned from."""
    return _without_lost(batches, collection, _fates(batches, collection), collection.ledger.parameters)[0]


def _fates(batches: list[Batch], collection: Collection) -> Fates:
    whole, lost = torch.cat([batch.plan.theta for batch in batches]), torch.cat([batch.lost for batch in batches])
    rows = joined_rows([batch.reduced for batch in batches])
    fates = Fates.of(whole, rows, lost, collection.ledger.parameters, collection.on_lost)
    collection.lost_as_failed = int(fates.failed.sum())
    return fates


def _without_lost(
    batches: list[Batch], collection: Collection, fates: Fates, parameters: Parameters
) -> tuple[Simulations, CheckInputs]:
    """Return the simulations but for the calls that are left out, with the parameters that `parameters` infers."""
    device, left_out = collection.compression.setting.device, fates.left_out
    whole = torch.cat([batch.plan.theta for batch in batches])
    rounds = torch.cat([torch.full_like(batch.plan.seeds, batch.plan.round) for batch in batches])
    rows, losses = joined_rows([batch.reduced for batch in batches]), None
    tensors = [parameters.inferred_part(whole), rows, rounds, batches[0].overview]
    if left_out.any():
        tensors, own = [tensor[~left_out[: len(tensor)]] for tensor in tensors], collection.ledger.parameters
        theta, lost, rounds = (each[~fates.failed].to(device) for each in (own.inferred_part(whole), left_out, rounds))
        losses = Losses.of(theta, lost, rounds, own.inferred)
    theta, rows, rounds, overview = (tensor.to(device) for tensor in tensors)
    last = batches[-1]
    is_kept = ~left_out[-len(last.lost) :]
    latest = last.overview[is_kept[: len(last.overview)]].to(device)
    places = len(theta) - int(is_kept.sum()) + torch.arange(len(latest), device=device)
    summaries = collection.compression.known.unpacked(rows)
    simulations = Simulations.of(theta, summaries, round=rounds, is_complete=losses is None)
    of_the_last = (places, latest) if last.plan.round > 0 else None
    cut = LeftOut.joined(collection.reduction.left_out)
    return simulations, CheckInputs(overview, collection.reduction.reader, losses, of_the_last, cut)


class Loop:
    """Follows the store's plans as far as they go, and then makes new ones."""

    def __init__(self, learner: Learner, collection: Collection, rounds: Rounds, budget: int) -> None:
        self._learner, self._collection, self._ledger = learner, collection, collection.ledger
        self._rounds, self._budget = rounds, budget
        self._batches: list[Batch] = []

    def steps(self) -> Steps[Model]:
        self._ledger.note_budget(self._budget)
        self._ledger.note_gaps(self._collection.compression.gaps)
        yield from self._collection.for_score(self._budget)
        matched = self._collection.matched_count(self._budget)
        if (left := self._remaining - matched) < limits.FEWEST_SIMULATIONS:
            raise InputError(
                f"compression took {self._budget - left:,} of the {self._budget:,} simulations, and left too few"
            )
        first = self._collection.first_draws(math.ceil(left / self._rounds.most), matched, self._remaining)
        self._batches = yield from first
        return (yield from self._one_round() if self._rounds.most == 1 else self._several_rounds())

    @property
    def _remaining(self) -> int:
        return self._budget - self._ledger.spent

    def _one_round(self) -> Steps[Model]:
        while self._remaining:  # a store that has grown holds several plans
            plan = self._ledger.upcoming() or self._ledger.plan_draws(self._remaining)
            if plan.proposal is not None:
                raise StoreClash("the store holds simulations from several rounds; ask for rounds, or use a new store")
            yield from self._gather(plan)
        return self._learn()

    def _several_rounds(self) -> Steps[Model]:
        posterior: Posterior | None = None
        proposal: Proposal | None = None
        moves: list[float] = []
        while True:
            if (stored := self._stored_matches()) >= self._remaining > 0:  # a smaller budget ends among those
                self._budget = self._ledger.spent
            model = self._learn(self._effort)
            assert model.observed_summaries is not None
            target = target_of(model.likelihood, model.observed_summaries, model.prior)
            target = target if proposal is None else replace(target, guide=proposal.mixture)
            if self._remaining or proposal is None:  # after the last round, its own proposal covers the posterior
                proposal = Proposal.around(target, model.prior, self._learner.random("proposal", len(self._batches)))
            arguments = model.prior, model.likelihood, model.observed_summaries, self._learner.seed
            previous, posterior = posterior, Posterior.of(*arguments, guide=proposal.mixture, rough=True)
            if posterior.sampler.stages:  # it needed a search of its own, as the proposal's quicker one missed it
                proposal = replace(proposal, mixture=posterior.sampler.cover[0])
            if previous is not None:
                moves.append(posterior.divergence(previous))
            if not self._remaining or (moves and moves[-1] < self._rounds.tolerance):
                return self._with_history(model, self._batches[-1].plan.proposal, moves)
            if count := stored or self._matched_anew(model):
                random = Random(self._learner.seed, posterior.summary.device)
                yield from self._collection.matched_at(posterior.sampler.sample(count, random, evenly=True)[0].cpu())
            plan = self._ledger.upcoming() or self._next_round(proposal)
            if plan.proposal is not None:
                self._ledger.require("observation", self._collection.intake.observed_values())
            yield from self._gather(plan)

    def _stored_matches(self) -> int:
        plan = self._ledger.upcoming()
        return len(plan.theta) if plan is not None and plan.purpose == "compression" else 0

    def _matched_anew(self, model: Model) -> int:
        """How many simulations with matched seeds go before the last round, to show the slopes near the posterior."""
        if self._ledger.upcoming() is not None:
            return 0
        count, is_last = self._collection.matched_count(self._budget), len(self._batches) == self._rounds.most - 1
        return count * (is_last and GUIDED in model.compressor.description and count < _MATCHED_SHARE * self._remaining)

    @property
    def _effort(self) -> Effort:
        if not self._remaining or self._rounds.tolerance:  # with a tolerance, any round may be the last
            return FULL
        return DRAFT if len(self._batches) < self._rounds.most - 1 else INTERIM

    def _next_round(self, proposal: Proposal) -> Plan:
        number = len(self._batches)
        return self._ledger.plan_draws(
            math.ceil(self._remaining / max(1, self._rounds.most - number)), number, proposal
        )

    def _gather(self, plan: Plan) -> Steps[None]:
        self._batches.append((yield from self._collection.gather(plan, self._remaining)))

    def _learn(self, effort: Effort = FULL) -> Model:
        """Nuisances that the losses have tilted are fitted like the other parameters, and then averaged over."""
        batches, collection, learner = self._batches, self._collection, self._learner
        fates, observed = _fates(batches, collection), collection.intake.observed
        if not (fates.tilt_nuisances and effort == FULL):
            return learner.learn(*_without_lost(batches, collection, fates, learner.parameters), observed, effort)
        fitter = for_every_parameter(learner)
        fitter.compression = copy(learner.compression)
        fitter.compression.setting = replace(learner.compression.setting, parameters=fitter.parameters)
        simulations, extras = _without_lost(batches, collection, fates, fitter.parameters)
        theta = simulations.theta[:, fitter.parameters.inferred.index(learner.parameters.inferred.names)]
        return averaged(fitter.learn(simulations, extras, observed), theta, learner)

    def _with_history(self, model: Model, proposal: Proposal | None, moves: list[float]) -> Model:
        if proposal is not None:
            proposal = replace(to_device(proposal, model.device), prior=model.prior)
        record = replace(model.record, rounds=len(self._batches), moves=tuple(moves))
        return replace(model, proposal=proposal, record=record)
