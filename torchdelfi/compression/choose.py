"""From the `compressor=` argument to a fitted compressor."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdelfi.compression.compressor import Compressor, UserFunction
from torchdelfi.compression.learned import learn
from torchdelfi.compression.local import refined
from torchdelfi.compression.score import GaussianScore, LikelihoodScore, Setting
from torchdelfi.compression.simulated import ArrayScore, SimulatedScore
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError, unknown
from torchdelfi.core.outliers import wild_rows
from torchdelfi.core.seeding import Random
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import CPU, finite_rows, z_scores
from torchdelfi.simulation.adapter import ArrayFunction

NAMES = ("auto", "none", "score", "linear", "neural")
_SCORES = (GaussianScore, LikelihoodScore, SimulatedScore, ArrayScore)
_SHORT = 10  # data of at most this many values, or twice the parameters, stay as they are
_LONG = 100


class Compression:
    """Builds what can be built before the simulations run, and learns the rest from them."""

    def __init__(self, choice: Any, setting: Setting, data_shape: tuple[int, ...] | None) -> None:
        self._setting, self._step = setting, None
        self._known = Compressor("no compression", device=setting.device)
        if callable(choice) and not isinstance(choice, Compressor):
            choice = (choice, "auto")
        if isinstance(choice, tuple | list) and len(choice) == 2 and callable(choice[0]):
            self._step, choice = UserFunction.of(choice[0]), choice[1]
            self._step.shape = data_shape
            self._known = replace(self._known, description=f"the function {self._step.name}", stages=(self._step,))
            observed = None if setting.observed is None else self.before(setting.observed[None])[0]
            setting = replace(setting, observed=observed, step=self.before)
        choice = "none" if choice is None else choice
        if isinstance(choice, str):
            if choice not in NAMES:
                raise unknown("compressor", choice, NAMES)
            choice = SimulatedScore() if choice == "score" else choice
        elif not isinstance(choice, (Compressor, *_SCORES)):
            raise InputError(
                f"compressor must be one of {', '.join(NAMES)}, a function, a pair (function, compressor), a score "
                f"object or another model's compressor; got {type(choice).__name__}"
            )
        if setting.campaign is not None:
            setting.campaign.require("use of simulations for the score", isinstance(choice, SimulatedScore))
        self._learned = choice if isinstance(choice, str) else "none"
        if not isinstance(choice, str):
            built = choice if isinstance(choice, Compressor) else choice.build(setting)
            self._known = self._known.then(to_device(built, setting.device))
        campaign = setting.campaign
        if campaign is not None and campaign.store is not None and (campaign.summarised or not campaign.store.raw):
            campaign.require("compressor", self._known.identity())
        self._matched = self._probe(setting)

    def _probe(self, setting: Setting) -> list[Tensor]:
        """Spend a few simulations with matched seeds on long data, if the budget allows."""
        if setting.campaign is None:
            return []
        size, length = (
            2 * (len(setting.parameters.varied) + 8),
            0 if setting.observed is None else len(setting.observed),
        )
        wanted = length >= _LONG and self.learns(length) and setting.budget >= 10 * size
        size = setting.campaign.remember("simulations with matched seeds", size * wanted)
        return [rows.to(setting.device) for rows in setting.campaign.matched(size, self.before)] if size else []

    @property
    def streams(self) -> bool:
        """Whether `before` does anything."""
        return bool(self._known.stages)

    def learns(self, size: int) -> bool:
        """Whether `finish` fits a map to rows of this size."""
        short = size <= max(_SHORT, 2 * len(self._setting.parameters.inferred))
        return self._learned in ("linear", "neural") or (self._learned == "auto" and not short)

    def before(self, data: Tensor) -> Tensor:
        """The stages that apply to simulations as they arrive."""
        campaign = self._setting.campaign
        if self._step is not None and campaign is not None:
            self._step.shape = campaign.data_shape or self._step.shape
        if self._known.data_size not in (None, data.shape[1]):
            raise InputError(f"the compressor expects {self._known.data_size} data values, got {data.shape[1]}")
        return self._known.rows(data)

    def finish(
        self, theta: Tensor, rows: Tensor, data_size: int, random: Random, rounds: Tensor | None = None
    ) -> tuple[Compressor, Tensor, Tensor]:
        """From the output of `before`: the compressor, a mask of the rows that an estimator may use, and summaries."""
        compressor = replace(self._known, data_size=data_size)
        usable, sound = torch.ones_like(rows[:, 0], dtype=torch.bool), finite_rows(rows)
        limits.count(int(sound.sum()), "the number of sound simulations", limits.FEWEST_SIMULATIONS, limits.SIMULATIONS)
        sound[sound.clone()] = ~wild_rows(theta[sound], rows[sound])
        if not (rows[sound] != rows[sound][0]).any():
            raise InputError("every simulation gave the same output, so there is nothing to learn from")
        if self.learns(rows.shape[1]):
            found = learn(self._learned, theta[sound], rows[sound], self._matched, random)
            if rounds is not None:
                found = refined(found, self._learned, theta[sound], rows[sound], rounds[sound], self._matched)
            learned, own, summaries = found
            compressor, rows = compressor.then(to_device(learned, rows.device)), learned(rows)
            own = sound.nonzero()[own, 0]
            rows[own] = summaries
            if len(own) < sound.sum():  # failures are thinned like the rest, which keeps their rate
                usable[:] = False
                usable[own] = usable[(~sound).nonzero()[1::2, 0]] = True
        limits.count(rows.shape[1], "the number of summaries", 1, limits.SUMMARIES)
        kept = _independent(rows[sound & usable])
        if not kept.all():
            dropped = f", without {int((~kept).sum())} constant or redundant column(s)"
            compressor = replace(compressor.keeping(kept), description=compressor.description + dropped)
        return compressor, usable, torch.where(finite_rows(rows)[:, None], rows[:, kept], torch.nan)


def _independent(rows: Tensor) -> Tensor:
    """The columns that vary, and that earlier columns do not determine."""
    z = z_scores(rows)
    kept = rows.std(0) > 1e-14 * rows.abs().amax(0)
    left = z.T @ z / len(z)
    for column in range(len(left)):
        kept[column] &= left[column, column] > 1e-12
        if kept[column]:
            left = left - left[column].outer(left[column]) / left[column, column]
    return kept


def supplied(compressor: Compressor, code: Any) -> Compressor:
    """A loaded compressor, given the user's function or `LikelihoodScore` again, or the pair of them."""
    parts = list(code) if isinstance(code, tuple | list) else [code]
    stages = []
    for stage in compressor.stages:
        if isinstance(stage, UserFunction) and parts:
            part = parts.pop(0)
            if not (isinstance(part, LikelihoodScore) if stage.point else callable(part)):
                raise InputError(f"compressor must be {stage.name}, as in training; got {type(part).__name__}")
            function = partial(part.gradient, stage.point[0], list(stage.point[1])) if stage.point else None
            stage = stage.supplied(function or ArrayFunction(part, CPU))
        stages.append(stage)
    return replace(compressor, stages=tuple(stages))
