"""The loop of sequential rounds: plan simulations, collect their results, fit a model, and choose the next proposal."""

import math
from dataclasses import replace
from functools import partial

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.execution.collector import Collector, Steps
from torchdelfi.execution.intake import Intake
from torchdelfi.inference.assembly import fates_of, shared_seeds, training_set
from torchdelfi.inference.first_round import FirstRound
from torchdelfi.inference.learning import learn
from torchdelfi.inference.lookalikes import also_around, lookalikes
from torchdelfi.inference.nuisances import average_nuisances
from torchdelfi.inference.progress import Progress
from torchdelfi.inference.rounds import Rounds
from torchdelfi.inference.seed_design import SeedDesign, may_share_seeds
from torchdelfi.inference.seeded_rounds import seeded_rounds
from torchdelfi.inference.spec import Spec
from torchdelfi.model.model import Model
from torchdelfi.posterior.posterior import Posterior, target_of
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.posterior.strata import with_all_values
from torchdelfi.selection.effort import DRAFT, FULL, INTERIM, Effort
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan
from torchdelfi.simulation.store import Store


class Loop:
    """The rounds of one run. It follows the store's plans as far as they go, and then makes new ones.

    Args:
        spec: the options of the run.
        intake: which holds the observation, and matches the simulations to it.
        store: keeps the plans and the simulations, if there is one.
        rounds: their number, and the tolerance at which they end early.
        budget: the most simulations, those of any suite included.
        suite: pre-run simulations that serve as the first round.
        workers: the number of simulations that can run at once, if it is known.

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
        workers: int = 1,
    ) -> None:
        self.spec, self._ledger = spec, Ledger(spec.parameters, spec.seed, store)
        self.collector, self.lost_as_failed = Collector(spec, self._ledger, intake), 0
        self.progress, self._rounds, self._suite = Progress(self.collector, budget, rounds.most > 1), rounds, suite
        self._design, self._seeds_work = SeedDesign(self._ledger, budget, workers), False
        self._seed_notes: tuple[str, ...] = ()

    def steps(self) -> Steps[Model]:
        """Run the rounds as a generator, which yields each request for simulations and returns the model."""
        ledger, progress = self._ledger, self.progress
        ledger.note_budget(progress.budget)
        ledger.note_gaps(self.spec.gaps)
        yield from self.collector.for_score(progress.budget - len(self._suite or ()))
        if self._suite is not None:
            self._suite.store(ledger)
        may_share = may_share_seeds(self.spec, self.collector.intake.observed, progress.budget)
        if ledger.remember("common_seeds", may_share and ledger.upcoming() is None):
            found = yield from seeded_rounds(progress, self._design, self.spec, self._rounds)
            self._rounds, self._seeds_work, self._seed_notes = found.rounds, found.seeds_work, (found.note,)
        else:
            yield from self._first_draws()
        return (yield from self._one_round() if self._rounds.most == 1 else self._several_rounds())

    def _first_draws(self) -> Steps[None]:
        yield from self.progress.pass_over_unused()
        if (left := self.progress.remaining) < limits.FEWEST_SIMULATIONS:
            raise InputError(
                f"compression took {self._ledger.spent:,} of the {self.progress.budget:,} simulations, and left too few"
            )
        yield from self.progress.gather(partial(self._ledger.plan_draws, math.ceil(left / self._rounds.most)))

    def _one_round(self) -> Steps[Model]:
        while self.progress.remaining:  # a store that has grown holds several plans
            yield from self.progress.gather(lambda: self._ledger.plan_draws(self.progress.remaining))
        return self._learn()

    def _several_rounds(self) -> Steps[Model]:
        progress, proposal = self.progress, self.progress.proposal
        posterior: Posterior | None = None
        moves: list[float] = []
        while True:
            yield from progress.pass_over_unused()
            model = self._learn(self._effort)
            assert model.observation is not None
            target = target_of(model.likelihood, model.observation.summaries, model.prior)
            target = target if proposal is None else replace(target, guide=proposal.mixture)
            if progress.remaining or proposal is None:  # after the last round, its own proposal covers the posterior
                proposal = Proposal.around(target, model.prior, self.spec.random("proposal", len(progress.batches)))
            arguments = model.prior, model.likelihood, model.observation.summaries, self.spec.seed
            previous, posterior = posterior, Posterior.of(*arguments, guide=proposal.mixture, rough=True)
            if posterior.sampler.stages:  # it needed a search of its own, as the proposal's quicker one missed it
                proposal = replace(proposal, mixture=with_all_values(posterior.sampler.cover[0], target))
            if previous is not None:
                moves.append(posterior.divergence(previous))
            if not progress.remaining or (moves and moves[-1] < self._rounds.tolerance):
                record = replace(model.record, rounds=progress.rounds, moves=tuple(moves))
                return replace(model, proposal=progress.proposal, record=record)
            yield from progress.gather(partial(self._next_round, proposal, model, posterior, moves))

    @property
    def _effort(self) -> Effort:
        if not self.progress.remaining or self._rounds.tolerance:  # with a tolerance, any round may be the last
            return FULL
        return DRAFT if self.progress.rounds < self._rounds.most - 1 else INTERIM

    def _next_round(self, proposal: Proposal, model: Model, posterior: Posterior, moves: list[float]) -> Plan:
        number, rows = self.progress.rounds, model.training
        assert rows is not None and model.observation is not None
        latest, random = rows[rows.successful & (rows.round == number - 1)], self.spec.random("lookalikes", number)
        found = lookalikes(latest, model.likelihood, model.observation.summaries, posterior.survey, proposal, random)
        proposal = also_around(proposal, found)
        left = max(1, self._rounds.most - number)
        gain = f"The last one moved the posterior by {moves[-1]:.2g} nats" if moves else "It refines a first posterior"
        self._ledger.note_outlook(f"Round {number + 1} of {number + left}. {gain}.")
        size = math.ceil(self.progress.remaining / left)
        if model.likelihood.trend is None:
            return self._ledger.plan_draws(size, number, proposal)
        nats = model.compressor.unlearned or 0.0
        return self._design.mixed_round(number, size, self.progress.seeded(), nats, proposal)

    def _learn(self, effort: Effort = FULL) -> Model:
        """Fit a model to the batches so far.

        If the lost calls depend on the nuisances, the rest no longer have them from their prior. A fit with the full
        effort then treats them like the other parameters, and marginalises over them afterwards.
        """
        spec, own = self.spec, self.progress.independent
        fates = fates_of(own, spec.parameters, spec.on_lost)
        self.lost_as_failed = int(fates.failed.sum())
        if fates.tilt_nuisances and effort == FULL:
            wider = spec.inferring_nuisances()
            training = training_set(own, self.collector, fates, wider.parameters)
            theta = training.simulations.theta[:, wider.parameters.inferred.index(spec.parameters.inferred.names)]
            model = average_nuisances(learn(training, wider), theta, spec)
        else:
            shared = shared_seeds(self.progress.batches, self.collector) if self._seeds_work else None
            model = learn(replace(training_set(own, self.collector, fates), shared=shared), spec, effort)
        return replace(model, record=replace(model.record, notes=(*model.record.notes, *self._seed_notes)))
