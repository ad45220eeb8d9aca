"""A compressor in the making: what can be built before the simulations run, and the rest learned from them."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchdelfi.compression.choose import Choice
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.learned import learn
from torchdelfi.compression.local import refined
from torchdelfi.compression.score import GaussianScore, LikelihoodScore, Setting
from torchdelfi.compression.simulated import ScoreDesign, SimulatedScore
from torchdelfi.compression.wanted import Wanted, Wants
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.outliers import wild_rows
from torchdelfi.core.seeding import Random, derive
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import finite_rows, in_chunks, z_scores
from torchdelfi.data.dataset import Data
from torchdelfi.data.matching import conformed
from torchdelfi.data.reading import many_simulations
from torchdelfi.features.protocol import feature_rows
from torchdelfi.priors.parameters import Parameters

SHORT = 10  # an estimator copes with this many values, or twice the parameters, so such data stay as they are
_LONG = 100  # from so many values on, a regression gains from simulations with matched seeds
_SPARE_MATCHED = 8  # simulations under each seed beyond one for each parameter, to show curvature too
_MATCHED_SHARE = 0.1  # the most of the budget that they may take
_ROUNDING = 1e-14  # a column that varies by less than this share of its size is constant
_DETERMINED = 1e-12  # a column with less of its variance left than this follows from the earlier ones


@dataclass(frozen=True, eq=False)
class Compressed:
    """A finished compressor, and its summaries of the simulations from which it came."""

    compressor: Compressor
    usable: Tensor  # a mask of the rows that an estimator may use
    summaries: Tensor  # for an estimator: a learned one comes from a fit that did not see its row
    direct: Tensor  # as the compressor gives them, and so a function of the data alone


class Compression:
    """It may say which simulations it wants. It never runs any, and knows of no store."""

    def __init__(self, argument: Any, parameters: Parameters, device: torch.device) -> None:
        self.choice = Choice.of(argument)
        self.setting = Setting(parameters, None, device, self._read)
        function = self.choice.function
        description = function.description if function else "no compression"
        self._plain = Compressor(description, features=function, device=device)
        self.known = self._plain  # the part that applies to simulations as they arrive
        self._built = False
        self._matched: list[Tensor] = []

    @property
    def takes_any_length(self) -> bool:
        """Whether a catalogue may change its length at any time."""
        method = self.choice.method
        return self.choice.function is not None or (isinstance(method, Compressor) and method.features is not None)

    def rehearse(self, observed: Data | None) -> None:
        """Refuse now what the observation alone shows to be wrong, as the first simulation may take hours."""
        if self.choice.function is None and isinstance(self.choice.method, GaussianScore | LikelihoodScore):
            self._build(None if observed is None else observed.flat()[0])

    def begin(self, example: Data, observed: Data | None) -> None:
        """Build all that needs only the layout, which a sound `example` and the observation are in."""
        method, layout = self.choice.method, example.layout
        if isinstance(method, Compressor) and self.choice.function is None and method.layout is not None:
            conformed(example, method.layout, "a simulation, for the compressor of another model,")
            layout = method.layout.named_after(layout)
        elif layout.varies and self.choice.function is None:
            raise InputError(
                f"the data vary in length ({layout}), so the compressor must be a function that reduces one "
                "simulation to a fixed number of values"
            )
        self._plain, self.known = replace(self._plain, layout=layout), replace(self.known, layout=layout)
        self._build(None if observed is None else feature_rows(self._plain.features, observed)[0])
        width = self.known.summaries(self.in_layout(example)).shape[1]
        if not self.learns(width) and not isinstance(method, SimulatedScore):
            limits.count(width, "the number of summaries", 1, limits.SUMMARIES)

    def in_layout(self, data: Data) -> Data:
        """Simulations as the compressor takes them, which for another model's is in that model's order."""
        reused = isinstance(self.choice.method, Compressor) and self.choice.function is None
        return conformed(data, self.known.layout, "a simulation") if reused and self.known.layout else data

    def _build(self, observed: Tensor | None) -> None:
        before, method = self.setting.observed, self.choice.method
        self.setting = replace(self.setting, observed=None if observed is None else observed.to(self.setting.device))
        unchanged = before is None if observed is None else before is not None and torch.equal(before.cpu(), observed)
        if not isinstance(method, str | SimulatedScore) and not (self._built and unchanged):
            self._join(method if isinstance(method, Compressor) else method.build(self.setting))

    def _join(self, built: Compressor) -> None:
        self.known, self._built = self._plain.then(to_device(built, self.setting.device)), True

    def _read(self, simulations: Any, what: str) -> Tensor:
        assert self._plain.layout is not None
        data = conformed(many_simulations(simulations, what), self._plain.layout, what)
        return feature_rows(self._plain.features, data).to(self.setting.device)

    @property
    def awaits_score(self) -> bool:
        return isinstance(self.choice.method, SimulatedScore) and not self._built

    def score(self, design: ScoreDesign) -> Wants[None]:
        """Build the score from simulations."""
        self._join((yield from design.build(lambda: self.setting)))

    def matched_count(self, observed: Data | None, budget: int) -> int:
        """How many simulations with matched seeds are worth running, as far as the observation shows."""
        length, count = 0, 2 * (len(self.setting.parameters.varied) + _SPARE_MATCHED)
        if observed is not None:
            with suppress(InputError):  # a function may need the observation in a simulation's form
                function = self.choice.function and replace(self.choice.function)
                length = feature_rows(function, observed).shape[1]
        return count * (length >= _LONG and self.learns(length) and count <= _MATCHED_SHARE * budget)

    def match_seeds(self, count: int, seed: int) -> Wants[None]:
        """Draws from the prior in two groups that each share a seed."""
        parameters = self.setting.parameters
        theta = parameters.complete(parameters.varied.sample((count,), seed=derive(seed, "matched")))
        _, rows = yield Wanted(theta, seed_period=2, optional=True)
        self._matched = [group[finite_rows(group)] for group in (rows[::2], rows[1::2]) if finite_rows(group).any()]

    def learns(self, size: int) -> bool:
        """Whether `finish` fits a map to rows of this size."""
        short = size <= max(SHORT, 2 * len(self.setting.parameters.inferred))
        return self.choice.method in ("linear", "neural") or (self.choice.method == "auto" and not short)

    def finish(self, theta: Tensor, rows: Tensor, rounds: Tensor, random: Random) -> Compressed:
        """`rows` have been through the known part."""
        sound = finite_rows(rows)
        limits.count(int(sound.sum()), "the number of sound simulations", limits.FEWEST_SIMULATIONS, limits.SIMULATIONS)
        sound[sound.clone()] = ~wild_rows(theta[sound], rows[sound])
        if not (rows[sound] != rows[sound][0]).any():
            raise InputError("every simulation gave the same output, so there is nothing to learn from")
        result = Compressed(self.known, torch.ones_like(sound), rows, rows)
        if self.learns(rows.shape[1]):
            result = self._learned(theta, rows, rounds, sound, random)
        return _without_redundant(result, sound)

    def _learned(self, theta: Tensor, rows: Tensor, rounds: Tensor, sound: Tensor, random: Random) -> Compressed:
        kind = str(self.choice.method)
        first = learn(kind, theta[sound], rows[sound], self._matched, random)
        stages, unseen, cross_fitted = refined(first, kind, theta[sound], rows[sound], rounds[sound], self._matched)
        direct, unseen = in_chunks(stages.rows, rows), sound.nonzero()[unseen, 0]
        usable = torch.full_like(sound, len(unseen) == int(sound.sum()))
        usable[unseen] = usable[(~sound).nonzero()[1::2, 0]] = True  # failures are thinned too, which keeps their rate
        compressor = self.known.then(to_device(stages, rows.device))
        return Compressed(compressor, usable, direct.index_copy(0, unseen, cross_fitted), direct)


def _without_redundant(result: Compressed, sound: Tensor) -> Compressed:
    """A constant summary, or one that others determine, would make every covariance singular."""
    kept, compressor = _independent(result.summaries[sound & result.usable]), result.compressor
    if not kept.all():
        dropped = f", without {int((~kept).sum())} constant or redundant column(s)"
        compressor = replace(compressor.keeping(kept), description=compressor.description + dropped)
    finite = finite_rows(result.summaries)[:, None]
    summaries, direct = (torch.where(finite, rows[:, kept], torch.nan) for rows in (result.summaries, result.direct))
    return Compressed(compressor, result.usable, summaries, direct)


def _independent(rows: Tensor) -> Tensor:
    """The columns that vary, and that earlier columns do not determine."""
    z = z_scores(rows)
    kept = rows.std(0) > _ROUNDING * rows.abs().amax(0)
    unexplained = z.T @ z / len(z)
    for column in range(len(unexplained)):
        kept[column] &= unexplained[column, column] > _DETERMINED
        if kept[column]:
            unexplained = unexplained - unexplained[column].outer(unexplained[column]) / unexplained[column, column]
    return kept
