"""The loop of sequential rounds: plan simulations, collect their results, fit a model, and choose the next proposal."""

import math
from dataclasses import dataclass, replace

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError, StoreClash
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import to_device
from torchdelfi.estimators.protocol import Estimator, needs_prior_draws
from torchdelfi.execution.collector import Collector, Steps
from torchdelfi.execution.intake import Intake
from torchdelfi.execution.request import Batch
from torchdelfi.inference.assembly import fates_of, training_set
from torchdelfi.inference.first_round import FirstRound
from torchdelfi.inference.learning import learn
from torchdelfi.inference.nuisances import average_nuisances
from torchdelfi.inference.spec import Spec
from torchdelfi.model.model import Model
from torchdelfi.posterior.posterior import Posterior, target_of
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.selection.effort import DRAFT, FULL, INTERIM, Effort
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan
from torchdelfi.simulation.store import Store

_DEFAULT_ROUNDS = 4  # more cost fits and gain little on the benchmarks
_MATCHED_SHARE = 0.15  # the most of the last round that simulations with matched seeds may take
_SMALLEST_ROUND = 50  # fewer simulations cannot give a useful proposal for the next round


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
    """Validate the user's `rounds` against the budget, the estimator and the observation, or choose the default."""
    if rounds is None:
        aims = has_observation and not needs_prior_draws(estimator)
        return Rounds(max(1, min(_DEFAULT_ROUNDS, budget // _SMALLEST_ROUND)) if aims else 1)
    rounds = rounds if isinstance(rounds, Rounds) else Rounds(rounds)
    if rounds.most > 1 and not has_observation:
        raise InputError("rounds need an observation to aim at; pass observed=, or use one round")
    if rounds.most > 1 and needs_prior_draws(estimator):
        raise InputError(
            "the GMM cannot train in rounds: its joint density is divided by the prior, which is right only for "
            "draws from the prior. Use the MDN"
        )
    if budget // rounds.most < limits.FEWEST_SIMULATIONS:
        raise InputError(f"{rounds.most} rounds need {rounds.most * limits.FEWEST_SIMULATIONS} simulations or more")
    return rounds


class Loop:
    """The rounds of one run. It follows the store's plans as far as they go, and then makes new ones.

    Args:
        spec: the options of the run.
        intake: which holds the observation, and matches the simulations to it.
        store: keeps the plans and the simulations, if there is one.
        rounds: their number, and the tolerance at which they end early.
        budget: the most simulations, those of any suite included.
        suite: pre-run simulations that serve as the first round.

    Attributes:
        lost_as_failed: the number of lost calls that counted as failed in the last fit.
    """

    def __init__(
        self,
        spec: Spec,
        intake: Intake,
        store: Store | None,
        rounds: Rounds,
        budget: int,
        suite: FirstRound | None = None,
    ) -> None:
        self.spec, self._ledger = spec, Ledger(spec.parameters, spec.seed, store)
        self.collector, self.lost_as_failed = Collector(spec, self._ledger, intake), 0
        self._rounds, self._budget, self._suite = rounds, budget, suite
        self._batches: list[Batch] = []

    def steps(self) -> Steps[Model]:
        """Run the rounds as a generator, which yields each request for simulations and returns the model."""
        self._ledger.note_budget(self._budget)
        self._ledger.note_gaps(self.spec.gaps)
        yield from self.collector.for_score(self._budget - len(self._suite or ()))
        if self._suite is not None:
            self._suite.store(self._ledger)
        matched = self.collector.matched_count(self._budget)
        if (left := self._remaining - matched) < limits.FEWEST_SIMULATIONS:
            raise InputError(
                f"compression took {self._budget - left:,} of the {self._budget:,} simulations, and left too few"
            )
        first = self.collector.first_draws(math.ceil(left / self._rounds.most), matched, self._remaining)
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
            assert model.observation is not None
            target = target_of(model.likelihood, model.observation.summaries, model.prior)
            target = target if proposal is None else replace(target, guide=proposal.mixture)
            if self._remaining or proposal is None:  # after the last round, its own proposal covers the posterior
                proposal = Proposal.around(target, model.prior, self.spec.random("proposal", len(self._batches)))
            arguments = model.prior, model.likelihood, model.observation.summaries, self.spec.seed
            previous, posterior = posterior, Posterior.of(*arguments, guide=proposal.mixture, rough=True)
            if posterior.sampler.stages:  # it needed a search of its own, as the proposal's quicker one missed it
                proposal = replace(proposal, mixture=posterior.sampler.cover[0])
            if previous is not None:
                moves.append(posterior.divergence(previous))
            if not self._remaining or (moves and moves[-1] < self._rounds.tolerance):
                return self._with_history(model, self._batches[-1].plan.proposal, moves)
            if count := stored or self._matched_anew(model):
                random = Random(self.spec.seed, posterior.summary.device)
                yield from self.collector.matched_at(posterior.sampler.sample(count, random, evenly=True)[0].cpu())
            plan = self._ledger.upcoming() or self._next_round(proposal)
            if plan.proposal is not None:
                self._ledger.require("observation", self.collector.intake.observed_values())
            yield from self._gather(plan)

    def _stored_matches(self) -> int:
        """Return the size of the store's next plan if it is for compression, and otherwise zero."""
        plan = self._ledger.upcoming()
        return len(plan.theta) if plan is not None and plan.purpose == "compression" else 0

    def _matched_anew(self, model: Model) -> int:
        """Return how many seed-matched simulations to run before the last round, for the slopes near the posterior."""
        if self._ledger.upcoming() is not None:
            return 0
        count, is_last = self.collector.matched_count(self._budget), len(self._batches) == self._rounds.most - 1
        return count if is_last and model.compressor.is_guided and count < _MATCHED_SHARE * self._remaining else 0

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
        self._batches.append((yield from self.collector.gather(plan, self._remaining)))

    def _learn(self, effort: Effort = FULL) -> Model:
        """Fit a model to the batches so far.

        If the lost calls depend on the nuisances, the rest no longer have them from their prior. A fit with the full
        effort then treats them like the other parameters, and marginalises over them afterwards.
        """
        spec, fates = self.spec, fates_of(self._batches, self.spec.parameters, self.spec.on_lost)
        self.lost_as_failed = int(fates.failed.sum())
        if not (fates.tilt_nuisances and effort == FULL):
            return learn(training_set(self._batches, self.collector, fates), spec, effort)
        wider = spec.inferring_nuisances()
        training = training_set(self._batches, self.collector, fates, wider.parameters)
        theta = training.simulations.theta[:, wider.parameters.inferred.index(spec.parameters.inferred.names)]
        return average_nuisances(learn(training, wider), theta, spec)

    def _with_history(self, model: Model, proposal: Proposal | None, moves: list[float]) -> Model:
        if proposal is not None:
            proposal = replace(to_device(proposal, model.device), prior=model.prior)
        record = replace(model.record, rounds=len(self._batches), moves=tuple(moves))
        return replace(model, proposal=proposal, record=record)
