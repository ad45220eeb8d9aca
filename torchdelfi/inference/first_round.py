"""A pre-run suite as the first round of a `Run`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import with_gaps
from torchdelfi.execution.telling import Telling, agree
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import feature_rows
from torchdelfi.inference.grouping import found_groups
from torchdelfi.inference.pairing import paired_suite, require_nuisances_from_prior
from torchdelfi.inference.spec import Spec
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan


@dataclass(frozen=True, eq=False)
class FirstRound:
    """A pre-run suite that is stored as a plan of its own, and is not charged to the budget.

    Attributes:
        theta: whole parameter vectors, of shape (simulations, parameters), on the CPU.
        data: a simulation for each row of `theta`.
        telling: returns the `Telling` that checks them against the observation and the store.
    """

    theta: Tensor
    data: Data
    telling: Callable[[], Telling]

    @classmethod
    def of(cls, suite: Any, spec: Spec, telling: Callable[[], Telling]) -> "FirstRound":
        """Return the first round of the argument `suite`, or raise `InputError`."""
        theta, data = paired_suite(suite, "suite", spec.parameters, spec.device)
        require_nuisances_from_prior(theta, "suite", spec.parameters)
        theta, marked = theta.cpu(), with_gaps(data, spec.gaps)
        if found_groups(theta, feature_rows(Overview(marked.layout), marked), spec.parameters.whole.names)[1]:
            raise InputError("the rows of the suite repeat parameters and share their noise; give one of each run")
        return cls(theta, data, telling)

    def __len__(self) -> int:
        return len(self.theta)

    def register(self, ledger: Ledger) -> None:
        """Record the suite in the ledger, or refuse a store that began with other simulations in its place."""
        assert ledger.store is not None
        purposes = {plan.purpose for plan in ledger.store.files.outlines()}
        if "suite" not in ledger.store.facts() and purposes:
            raise InputError(f"the run in {ledger.store.path.parent} began without a suite; use a new folder")
        ledger.require("suite", self.theta)

    def store(self, ledger: Ledger) -> None:
        """Make the suite the ledger's next plan, and write it to the store unless it is there already."""
        store, plan = ledger.store, Plan("suite", 0, ledger.spent, self.theta, torch.full((len(self),), -1, device=CPU))
        assert store is not None
        if (stored := next(store.shards(plan), None)) is None:
            self.telling().require_fit([(plan.ids, self.data)])
            store.add_plan(plan)
            store.files.add(plan, plan.shard(plan.ids, self.data))
        elif not agree(stored.data, self.data, None if stored.data is None else stored.data.layout):
            raise ledger.clash("suite", " (its data differ)")
        ledger.follow(plan)
