"""The first rounds of a run with common seeds: measure how well they work, and close in with an emulator."""

import math
from dataclasses import dataclass, replace
from functools import partial

from torchdelfi.checks.losses import survival_of
from torchdelfi.compression.seeded.learning import Seeded
from torchdelfi.compression.seeded.score import EmulatedScore
from torchdelfi.compression.seeded.shared import LEAST_AGREEMENT
from torchdelfi.execution.collector import Steps
from torchdelfi.inference.approach import Trusted, approach
from torchdelfi.inference.progress import Progress
from torchdelfi.inference.rounds import DefaultRounds, Rounds
from torchdelfi.inference.seed_design import MOST_ROUNDS, SeedDesign
from torchdelfi.inference.spec import Spec
from torchdelfi.simulation.shards import Plan
from torchdelfi.stats.densities import log_mean_exp


@dataclass(frozen=True)
class SeedFinding:
    """What those rounds have found.

    Attributes:
        seeds_work: whether the simulations with common seeds are of use.
        note: says so to the user.
        rounds: the number that the whole run will have.
    """

    seeds_work: bool
    note: str
    rounds: Rounds


def seeded_rounds(progress: Progress, design: SeedDesign, spec: Spec, rounds: Rounds) -> Steps[SeedFinding]:
    """Run the rounds up to the first in which most simulations have seeds of their own."""
    ledger, usual = progress.ledger, math.ceil(progress.budget / rounds.most)
    yield from progress.gather(partial(design.probe, usual // 2))
    if (seeded := progress.seeded()).works and progress.remaining:
        pilot = spec.parameters.inferred_part(progress.independent[0].plan.theta)
        yield from progress.gather(partial(design.across_the_prior, pilot, seeded))
        seeded = progress.seeded()
    if (obstacle := _obstacle(seeded)) is not None:
        if (lacking := min(usual - len(seeded.independent), progress.remaining)) > 0:
            yield from progress.gather(partial(ledger.plan_draws, lacking))
        return SeedFinding(False, f"{obstacle}. The fit uses independent simulations alone.", rounds)

    is_stated = rounds.most == 1 or not isinstance(rounds, DefaultRounds)
    most = rounds.most if is_stated else MOST_ROUNDS
    while progress.remaining:
        yield from progress.gather(partial(_next_plan, progress, design, spec, most, is_stated))
        if 2 * ledger.independent(plan := progress.batches[-1].plan) > len(plan.theta):
            break
    if not is_stated:
        later = math.ceil(progress.remaining / len(progress.batches[-1].plan.theta))
        rounds = replace(rounds, most=max(2, progress.rounds + min(later, design.later_rounds(progress.remaining))))
    note = f"A common seed fixes the noise (agreement {seeded.agreement:.2f}), so some simulations shared one."
    return SeedFinding(True, note, rounds)


def _obstacle(seeded: Seeded) -> str | None:
    """Return the reason why the common seeds are of no use, or None if they are."""
    if not seeded.couplings:
        return "Two common seeds gave no noisy values to compare"
    if seeded.agreement <= LEAST_AGREEMENT:
        return (
            f"A common seed does not fix the noise (agreement {seeded.agreement:.2f}): the simulator ignores it, its "
            "random numbers fall out of step, or the parameters change their pattern"
        )
    if seeded.works and not seeded.shared.is_enough:
        return "Too few simulations with a common seed have succeeded"
    if not seeded.works or (emulator := seeded.emulator(None)).has_a_pattern_parameter:
        return "A common seed fixes the random numbers, but some parameters act only through the noise"
    if emulator.is_rough:
        return "A common seed fixes the noise, but the mean varies too fast to emulate"
    return None


def _next_plan(progress: Progress, design: SeedDesign, spec: Spec, most: int, is_stated: bool) -> Plan:
    """Plan a round that the emulator aims, of a run that has at `most` so many, or just so many if that `is_stated`."""
    seeded, proposal, done = progress.seeded(), progress.proposal, progress.rounds
    if not seeded.works:  # the first few points flattered them
        return progress.ledger.plan_draws(math.ceil(progress.remaining / most), done * bool(proposal), proposal)
    random, prior, schema = spec.random("approach", done), spec.parameters.inferred, progress.collector.reduction.schema
    last = None if proposal is None else Trusted.of(proposal, random)
    score = EmulatedScore.of(seeded.emulator(last))
    if most == 1:
        return design.mixed_round(0, progress.remaining, seeded, score.nats_lost, None)
    assert schema.observed is not None
    observed, first = seeded.blocks(schema.compressor.summaries(schema.conform(schema.observed)).x), seeded.shared.first
    survival = survival_of(first.theta, ~first.successful, prior)
    proposal = approach(score, observed, lambda theta: log_mean_exp(survival.members(theta)), prior, last, random)
    of = f"{'' if is_stated else 'at most '}{max(most, done + 1)}"
    progress.ledger.note_outlook(
        f"Round {done + 1} of {of}. So far the emulator's error costs about {score.nats_lost:.2g} nats, which is the "
        "most that a better one can gain."
    )
    return design.next_round(done, max(1, most - done), is_stated, seeded, score.nats_lost, proposal)
