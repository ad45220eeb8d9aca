"""The plans of one run, and the terms on which its store was begun."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import StoreClash, StoreError
from torchdelfi.core.seeding import common_seeds, derive, simulation_seeds
from torchdelfi.core.state import alike, to_device
from torchdelfi.core.tensors import CPU
from torchdelfi.data.gaps import Gaps
from torchdelfi.priors.combining import DENSITY_TOLERANCE, PROBES, same_support
from torchdelfi.priors.parameters import Parameters, departure, draw_sequence
from torchdelfi.priors.prior import Prior
from torchdelfi.simulation.shards import Plan, Shard
from torchdelfi.simulation.store import Store

# What a resumed run must agree with. The keys are part of the file format; the words, for errors, are not.
# A store also keeps `prior_density`, `features`, `summaries_only`, `score_budget`, `common_seeds`, `code_python_X.Y`,
# the simulator's `fingerprint` and `call_seconds`, the latest `budget`, `gaps` and `outlook`, whether it was ever
# `asked` for simulations, what `tell` needs `for_telling`, and the `pilot_summaries` that identify a user's function.
_TERMS = {
    "seed": "seed",
    "prior": "prior",
    "fixed": "set of fixed parameters",
    "inferred": "set of inferred parameters",
    "observation": "observation",
    "compressor": "compressor",
    "kind_of_features": "compressor",
    "simulated_score": "use of simulations for the score",
    "score_design": "design of the score",
    "suite": "pre-run suite",
}


class Ledger:
    """Hands out consecutive plans. Where the store has the next plan, that one is followed. It runs nothing."""

    def __init__(self, parameters: Parameters, seed: int, store: Store | None) -> None:
        self.parameters, self.seed, self.store = parameters, seed, store
        self.spent = 0
        self._prior_draws = 0
        self._stored = {plan.start: plan for plan in store.plans()} if store else {}
        self.require("seed", seed)
        self._require_prior()
        self.require("fixed", parameters.fixed)
        self.require("inferred", parameters.inferred.names)

    def remember(self, key: str, value: Any) -> Any:
        """`value`, or what it was when the store was begun."""
        return self.store.remember(key, value) if self.store else value

    def require(self, key: str, value: Any) -> None:
        """Refuse a store in which one of the terms has another value."""
        known = self.remember(key, value)
        if self.store and not alike(known, value):
            detail = f" ({known}, not {value})" if isinstance(value, int | dict) else ""
            raise self.clash(key, detail)

    def clash(self, key: str, detail: str = "") -> StoreClash:
        assert self.store is not None
        return StoreClash(f"the store {self.store.path} was made with another {_TERMS[key]}{detail}; use a new one")

    def _require_prior(self) -> None:
        """Priors are compared by their density, as a store cannot hold the arguments of every class."""
        if self.store is None:
            return
        prior = Prior(self.parameters.whole, self.parameters.whole.names)
        known = self.remember("prior", prior)
        if not same_support(known, prior):
            raise self.clash("prior")
        if "prior_density" not in self.store.facts():
            if known.lacks_code:  # only its draws are left of it
                drawn = [
                    plan.theta[: self.independent(plan)] for plan in self._stored.values() if plan.purpose == "prior"
                ]
                varied = self.parameters.varied
                if drawn and departure(torch.cat(drawn)[:, prior.index(varied.names)], varied) is not None:
                    raise self.clash("prior")
                known = prior
            points = known.sample((PROBES,), seed=0)
            self.remember("prior_density", (points, known.log_prob(points)))
        points, values = self.store.facts()["prior_density"]
        if not torch.allclose(prior.log_prob(points), values, 0.0, DENSITY_TOLERANCE):
            raise self.clash("prior")

    def note_budget(self, budget: int) -> None:
        """For whoever asks how the run stands."""
        if self.store and self.remember("budget", budget) != budget:
            self.store.revise("budget", budget)

    def note_outlook(self, text: str) -> None:
        """Record what the next plan can gain, for whoever runs its simulations."""
        if self.store:
            self.store.revise("outlook", text)

    def note_gaps(self, gaps: Gaps) -> None:
        """So that whoever reads the store does not take them for failures."""
        if self.store and (gaps or "gaps" in self.store.facts()) and self.remember("gaps", gaps) != gaps:
            self.store.revise("gaps", gaps)

    @property
    def keeps_summaries(self) -> bool:
        """Whether the store has, or will have, simulations of which only the summaries are kept."""
        return self.store is not None and (not self.store.raw or "summaries_only" in self.store.facts())

    def upcoming(self) -> Plan | None:
        """The stored plan that comes next, if there is one."""
        return self._stored.get(self.spent)

    def follow(self, plan: Plan) -> None:
        """Take note of a plan that has been added to the store."""
        self._stored.setdefault(plan.start, plan)

    def plan(self, purpose: str, round: int, theta: Tensor, proposal: Any = None, seed_period: int = 0) -> Plan:
        """Plan whole parameter vectors. With `seed_period`, the seeds repeat after that many simulations."""
        offsets = np.arange(len(theta)) % (seed_period or len(theta))
        return self._enter(purpose, round, theta, simulation_seeds(self.seed, self.spent + offsets), proposal)

    def _enter(self, purpose: str, round: int, theta: Tensor, seeds: np.ndarray, proposal: Any) -> Plan:
        plan = Plan(
            purpose, round, self.spent, theta.cpu(), torch.from_numpy(seeds), to_device(proposal, CPU), time.time()
        )
        if self.store:
            self._require_vacant(plan)
            self.store.add_plan(plan)
        return plan

    def _require_vacant(self, plan: Plan) -> None:
        """A plan whose file has gone may be made again, but only as it was."""
        assert self.store is not None
        starts = self.store.files.starts() | self._stored.keys()
        overlaps = any(plan.start < start < plan.start + len(plan.theta) for start in starts)
        if overlaps or not all(map(plan.has_made, self.store.shards(plan))):
            raise StoreError(
                f"the store {self.store.path} has lost {self.store.files.plan_path(plan.start).name}, and its "
                "simulations do not fit the plan that this run would make. Put the file back, or run once more with "
                "the budget and the rounds that it had"
            )

    def shards(self, plan: Plan) -> Iterator[Shard]:
        """What the store has of a plan, which may have been cut to a smaller budget."""
        for shard in self.store.shards(plan) if self.store else ():
            if len(held := np.flatnonzero(plan.holds(shard.index))):
                shard = shard if len(held) == len(shard.index) else shard[held]
                if not plan.has_made(shard):
                    raise StoreError(
                        f"the store {self.store and self.store.path} has simulations from {shard.index[0]} on that "
                        "were run at other parameters than its plan says, so they are another run's. Move them away"
                    )
                yield shard

    def draws(self, size: int, proposal: Any = None) -> Tensor:
        """Return the inferred parameters of the next draws from the prior, or from a proposal."""
        if proposal is None:
            return draw_sequence(self.parameters.inferred, self.seed, self._prior_draws, size)
        return proposal.sample((size,), seed=derive(self.seed, "proposal", self.spent)).cpu()

    def plan_draws(self, size: int, round: int = 0, proposal: Any = None) -> Plan:
        """Plan draws from the prior, or from a proposal over the inferred parameters."""
        theta = self.draws(size, proposal)
        return self.plan_seeds(theta, theta[:0], theta[:0], round, proposal)

    def plan_seeds(self, own: Tensor, first: Tensor, second: Tensor, round: int = 0, proposal: Any = None) -> Plan:
        """Plan inferred parameters with seeds of their `own`, and then with the `first` and the `second` common seed.

        Nuisances are part of the noise, so simulations that share a seed share those too.
        """
        parameters, seeds = self.parameters, [simulation_seeds(self.seed, self.spent + np.arange(len(own)))]
        whole = [parameters.with_nuisances(own, self.seed, self.spent)] if len(own) else []
        for theta, seed in zip((first, second), common_seeds(self.seed).tolist(), strict=True):
            if len(theta):
                whole.append(parameters.with_nuisances(theta[:1], seed, 0).repeat(len(theta), 1))
                whole[-1][:, parameters.whole.index(parameters.inferred.names)] = theta
                seeds.append(np.full(len(theta), seed))
        purpose = "prior" if proposal is None else "proposal"
        return self._enter(purpose, round, torch.cat(whole), np.concatenate(seeds), proposal)

    def independent(self, plan: Plan) -> int:
        """Return how many of a plan's simulations have no common seed. They come first."""
        return int((~np.isin(plan.seeds.numpy(), common_seeds(self.seed))).sum())

    def spend(self, plan: Plan) -> None:
        """Move on to the next plan."""
        self.spent += len(plan.theta)
        self._prior_draws += self.independent(plan) * (plan.purpose == "prior")
