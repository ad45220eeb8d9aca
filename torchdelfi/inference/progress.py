"""The batches that a run has gathered so far, and what is left of its budget."""

from collections.abc import Callable
from dataclasses import replace

from torchdelfi.compression.seeded.learning import Seeded
from torchdelfi.core.errors import StoreClash
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import finite_rows
from torchdelfi.execution.collector import Collector, Steps
from torchdelfi.execution.request import Batch
from torchdelfi.inference.assembly import fates_of, independent, shared_seeds, training_set
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.simulation.shards import Plan


class Progress:
    """Follows the store's plans as far as they go, and then those that it is given.

    Args:
        collector: which turns plans into batches.
        budget: the most simulations.
        may_aim: whether the run has rounds, and so may draw from a proposal.
    """

    def __init__(self, collector: Collector, budget: int, may_aim: bool) -> None:
        self.collector, self.ledger, self.budget, self._may_aim = collector, collector.ledger, budget, may_aim
        self.batches: list[Batch] = []

    @property
    def remaining(self) -> int:
        """The number of simulations that may still be run."""
        return self.budget - self.ledger.spent

    @property
    def rounds(self) -> int:
        """The number of rounds that have begun."""
        return self.batches[-1].plan.round + 1

    @property
    def proposal(self) -> Proposal | None:
        """That of the last batch, with this run's prior and device."""
        proposal, spec = self.batches[-1].plan.proposal, self.collector.spec
        return proposal and replace(to_device(proposal, spec.device), prior=spec.parameters.inferred)

    @property
    def independent(self) -> list[Batch]:
        """The batches without the simulations that have a common seed."""
        return independent(self.batches, self.ledger)

    @property
    def shared_failures(self) -> int:
        """The number of simulations with a common seed that have failed."""
        shared = (batch[self.ledger.independent(batch.plan) :] for batch in self.batches)
        return sum(int((~finite_rows(batch.reduced) & ~batch.lost).sum()) for batch in shared)

    def seeded(self) -> Seeded:
        """Return all simulations, with a measure of how well their common seeds work."""
        spec, own = self.collector.spec, self.independent
        training = training_set(own, self.collector, fates_of(own, spec.parameters, "ignore"))
        shared = shared_seeds(self.batches, self.collector)
        return Seeded.of(spec, training.schema.compressor, shared, training.simulations)

    def gather(self, new_plan: Callable[[], Plan]) -> Steps[None]:
        """Gather the store's next plan, or else a new one, unless the budget is spent."""
        yield from self.pass_over_unused()
        if not self.remaining:
            return
        plan = self.ledger.upcoming() or new_plan()
        if plan.proposal is not None:
            if not self._may_aim:
                raise StoreClash("the store holds simulations from several rounds; ask for rounds, or use a new store")
            self.ledger.require("observation", self.collector.intake.observed_values())
        self.batches.append((yield from self.collector.gather(plan, self.remaining)))

    def pass_over_unused(self) -> Steps[None]:
        """Complete the store's next plans for compression that this run's compressor has not asked for."""
        while self.remaining and (plan := self.ledger.upcoming()) is not None and plan.purpose == "compression":
            yield from self.collector.gather(plan, self.remaining, optional=True)
