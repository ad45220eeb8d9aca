"""The design of a run whose simulations share seeds: how many do, where, and in how many rounds.

A regression of P summaries on p terms each, from N noisy simulations, costs about P p / 2N nats. Simulations with a
common seed avoid that cost, but tell nothing of the noise. So they are run only while the emulator's measured error
calls for them, and the rest of the budget has seeds of its own.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchdelfi.compression.schema import PILOT
from torchdelfi.compression.seeded.learning import MANY_PARAMETERS, Seeded
from torchdelfi.compression.seeded.noise_size import log_differences
from torchdelfi.core.seeding import derive
from torchdelfi.data.dataset import Data
from torchdelfi.features.declared import Catalogue
from torchdelfi.inference.spec import Spec
from torchdelfi.inference.stages import allows_emulator
from torchdelfi.posterior.proposal import Proposal
from torchdelfi.simulation.ledger import Ledger
from torchdelfi.simulation.shards import Plan

MOST_ROUNDS = 10  # of the default; each is a visit to a queue, and ten of them reach 10⁻²⁰ of the prior

_LONG = 100  # data values; with so many, the noise in their slopes costs as much, however few the parameters
_BUDGET_A_PARAMETER = 40  # a smaller budget leaves too few for both the mean and the noise
_PROBED = 8  # points that are run with both seeds, to measure how well those work
_PILOT_SHARE, _LARGEST_PILOT = 1 / 16, 200  # of the budget: the first simulations with seeds of their own
_MOST_SHARE, _MOST_SHARED = 0.58, 2000  # of the budget, for the rounds of common seeds alone; and their number
_ACCURATE = 0.05  # nats; an emulator that loses less needs no such round
_SECOND_SHARE = 0.12  # of such a round has the second seed, and as much its own, if the noise depends on theta
# A later round gives the common seed a share e / (e + this), for an emulator that loses e nats, within these limits.
# This is about what the density of the noise loses, so the two errors fall alike.
_NOISE_LOSS, _LATER_SHARES = 0.5, (0.1, 0.4)
_LATER_ROUNDS, _ROWS_A_PARAMETER = 3, 11  # the most rounds with seeds of their own, and the size that each needs


def may_share_seeds(spec: Spec, observed: Data | None, budget: int) -> bool:
    """Return whether the options and the size of a problem make common seeds worth measuring."""
    count = len(spec.parameters.inferred)
    is_long = observed is not None and observed.value_count >= _LONG and not isinstance(spec.choice.kinds, Catalogue)
    is_affordable = budget >= _BUDGET_A_PARAMETER * max(count, MANY_PARAMETERS)
    is_large = count >= MANY_PARAMETERS or is_long
    return is_large and is_affordable and spec.cheap is None and allows_emulator(spec, spec.estimator)


@dataclass(frozen=True, eq=False)
class SeedDesign:
    """Makes the plans of such a run.

    Attributes:
        ledger: in which they are entered.
        budget: the most simulations of the run.
        workers: the number that can run at once. A round of common seeds is no smaller, up to a quarter of the budget.
    """

    ledger: Ledger
    budget: int
    workers: int = 1

    def probe(self, most: int) -> Plan:
        """Plan the first draws from the prior, at `most` so many, and both common seeds at a few of them."""
        size = max(
            PILOT, min(round(_PILOT_SHARE * self.budget), _LARGEST_PILOT, most), min(self._busy - 2 * _PROBED, most)
        )
        theta = self.ledger.draws(size)
        return self.ledger.plan_seeds(theta, theta[:_PROBED], theta[:_PROBED])

    def across_the_prior(self, pilot: Tensor, seeded: Seeded) -> Plan:
        """Plan the first seed at the rest of the `pilot`, and at as many more points as a first emulator needs."""
        more = self._points(len(pilot) // 2, None)
        second = pilot[_PROBED : _PROBED + 2 * pilot.shape[1]] if _noise_varies(seeded) else pilot[:0]
        return self.ledger.plan_seeds(pilot[:0], torch.cat([pilot[_PROBED:], more]), second)

    def next_round(
        self, number: int, rounds_left: int, is_stated: bool, seeded: Seeded, nats: float, proposal: Proposal | None
    ) -> Plan:
        """Plan a round of common seeds if the emulator needs one, and otherwise the first with seeds of their own.

        Args:
            number: of the round.
            rounds_left: the most that may follow, this one included.
            is_stated: whether all of those must be run.
            seeded: the simulations so far.
            nats: that the emulator loses.
            proposal: from which to draw, or None for the prior.
        """
        remaining, count = self.budget - self.ledger.spent, len(self.ledger.parameters.inferred)
        shared = self.ledger.spent - len(seeded.independent)
        allowance = min(round(_MOST_SHARE * self.budget), _MOST_SHARED) - shared
        early = rounds_left - (1 if is_stated else 2)
        if nats > _ACCURATE and early > 0 and allowance > 2 * count:
            size = min(allowance, max(math.ceil(allowance / early), 3 * count + 20, self._busy))
            others = round(_SECOND_SHARE * size) * _noise_varies(seeded)
            first = self._points(size - others, proposal)
            return self.ledger.plan_seeds(first[:others], first, first[:others], number, proposal)
        later = rounds_left if is_stated else min(rounds_left, self.later_rounds(remaining))
        return self.mixed_round(number, math.ceil(remaining / later), seeded, nats, proposal)

    def later_rounds(self, remaining: int) -> int:
        """Return the number of rounds with seeds of their own that so many simulations allow."""
        size = _ROWS_A_PARAMETER * (len(self.ledger.parameters.inferred) + 2) / (1 - _LATER_SHARES[1] / 2)
        return max(1, min(_LATER_ROUNDS, int(remaining / size)))

    def mixed_round(self, number: int, size: int, seeded: Seeded, nats: float, proposal: Proposal | None) -> Plan:
        """Plan a round in which most simulations have seeds of their own. The arguments are those of `next_round`."""
        share = min(max(nats / (nats + _NOISE_LOSS), _LATER_SHARES[0]), _LATER_SHARES[1])
        shared = min(round(share * size), _MOST_SHARED // 4)
        others = shared // 4 * _noise_varies(seeded)
        first = self._points(shared - others, proposal)
        return self.ledger.plan_seeds(
            self.ledger.draws(size - shared, proposal), first, first[:others], number, proposal
        )

    @property
    def _busy(self) -> int:
        """The size of a round that leaves no worker idle."""
        return min(self.workers, self.budget // 4)

    def _points(self, size: int, proposal: Proposal | None) -> Tensor:
        source = proposal or self.ledger.parameters.inferred
        return source.sample((size,), seed=derive(self.ledger.seed, "common seed", self.ledger.spent)).cpu()


def _noise_varies(seeded: Seeded) -> bool:
    return log_differences(seeded.blocks, seeded.shared) is not None
