"""A compressor in the making: the part that is known in time to reduce simulations as they arrive."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdelfi.compression.choose import LEARNED, Choice
from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.conditions import Conditions, independent
from torchdelfi.compression.score import GaussianScore, LikelihoodScore, Setting
from torchdelfi.compression.screening import most_uncompressed
from torchdelfi.compression.simulated import ScoreDesign, SimulatedScore
from torchdelfi.compression.user_network import untrained
from torchdelfi.compression.wanted import Wanted, Wants
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.seeding import derive
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.state import to_device
from torchdelfi.core.tensors import finite_rows
from torchdelfi.data.cuts import with_cuts
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import as_gaps, filled
from torchdelfi.data.labels import places
from torchdelfi.data.layout import Layout, is_among
from torchdelfi.data.matching import as_observed, conformed, with_frames_of
from torchdelfi.data.nondetections import MissingValues
from torchdelfi.data.reading import many_simulations
from torchdelfi.features.by_part import ByPart, declarations
from torchdelfi.features.declared import Catalogue, Sphere
from torchdelfi.features.function import UserFunction
from torchdelfi.features.known import Known, as_given
from torchdelfi.features.protocol import feature_rows
from torchdelfi.features.survey import surveyed, with_conventions
from torchdelfi.priors.parameters import Parameters

PILOT = 32  # the first simulations, which show what kind of data there are
_MOST_EXAMINED, _FEWEST_EXAMINED = 2**24, 8  # of their values, and of them
_LARGEST_SIZE = 1e120  # or its inverse; the sum of many squares, or of their inverses, must be finite
_LONG = 100  # from so many values on, the learned mean gains from simulations with matched seeds
_SPARE_MATCHED = 8  # simulations under each seed beyond one for each parameter, to show curvature too
_MATCHED_SHARE = 0.1  # the most of the budget that they may take


class Compression:
    """It may say which simulations it wants. It never runs any, and knows of no store.

    It is told the layout by `begin`, and shown the first simulations by `settle`. After that, and after any score that
    it wanted, `known` stays as it is. `finishing.py` learns the rest.
    """

    def __init__(
        self,
        argument: Any,
        parameters: Parameters,
        device: torch.device,
        given: Any = None,
        gaps: Any = None,
        keep: Any = None,
    ) -> None:
        self.choice, self._arguments = Choice.of(argument), (argument, given, gaps, keep)
        self._keep = keep
        self.given, self.gaps = as_given(given), as_gaps(gaps)
        if (reused := self.choice.reused) and reused.layout and not self.gaps and reused.layout.has_gaps:
            self.gaps = {str(part.name): part.gaps for part in reused.layout.parts}
        self.setting = Setting(parameters, None, device, self._read)
        function = self.choice.function
        description = function.description if function else "no compression"
        self._reading = self.known = Compressor(description, features=function, device=device)
        self.matched: list[Tensor] = []  # groups of reduced simulations that each shared a seed
        self._built = False
        self._observed: Data | None = None

    def over(self, parameters: Parameters) -> "Compression":
        """A new one, for other roles of the parameters."""
        return Compression(self._arguments[0], parameters, self.setting.device, *self._arguments[1:])

    def takes_any_length(self, layout: Layout, place: int) -> bool:
        """Whether a part may change its length at any time."""
        features = (self.choice.reused or self.known).features
        if isinstance(features, ByPart):
            return features.takes_any_length(place)
        return is_among(layout.parts[place], self.choice.flexible_parts)

    def rehearse(self, observed: Data | None) -> None:
        """Refuse now what the observation alone shows to be wrong, as the first simulation may take hours."""
        if (
            self.choice.function is None
            and isinstance(self.choice.method, GaussianScore | LikelihoodScore)
            and not (self.given or self.gaps or self._keep is not None)
        ):
            self._build(None if observed is None else observed.flat()[0])

    def ordered(self, layout: Layout, example: Data, observed: Layout | None) -> Layout:
        """Return the layout with the conventions of each HEALPix map, to which an observation's file is converted."""
        theirs = self.choice.reused.layout if self.choice.reused else None
        parts, said = [], declarations(layout, self.choice.kinds)
        for part, values, kind in zip(layout.parts, example.parts, said, strict=True):
            of_the_model, of_the_file = (each.counterpart(part) if each else None for each in (theirs, observed))
            if of_the_model and of_the_model.form.ordering and not part.form.ordering:
                ordering, polarisation = of_the_model.form.ordering, of_the_model.form.polarisation
                part = replace(part, form=replace(part.form, ordering=ordering, polarisation=polarisation))
            elif isinstance(kind, Sphere) or (of_the_file and of_the_file.form.ordering):
                part = with_conventions(part, values, kind)
            parts.append(part)
        return Layout(tuple(parts)) if observed is None else with_frames_of(Layout(tuple(parts)), observed)

    def begin(self, example: Data, observed: Data | None) -> None:
        """Build, or try out, all that needs only the layout, which the finite `example` and the observation are in."""
        choice, layout = self.choice, with_cuts(example.layout, self._keep, observed)
        example, observed = (
            conformed(example, layout, "a simulation"),
            observed and conformed(observed, layout, "the observation"),
        )
        if self.choice.reused and self.choice.reused.layout:
            conformed(example, self.choice.reused.layout, "a simulation, for the compressor of another model,")
            if set(layout.omissions()) - set(self.choice.reused.layout.omissions()):
                raise InputError(
                    "the observation lacks values, or `keep` cuts some, that the other model's compressor needs"
                )
            layout = self.choice.reused.layout.named_after(layout)
        known, self._observed = self._known_in(layout), observed
        self._reading = replace(self._reading, layout=layout, known=known)
        self.known = replace(self.known, layout=layout, known=known or self.known.known)
        if self._reads_by_part(layout):
            width = ByPart.of(self._seen(example), choice.kinds).groups[-1].stop if choice.kinds else 0
        elif isinstance(choice.method, nn.Module) and choice.function is None:
            width = len(untrained(choice.method, layout, self._seen(example).packed()[0].double()[None]).offsets)
        elif layout.varies and choice.function is None and not self.choice.reused:
            raise InputError(
                f"the data vary in length ({layout}), which this compressor cannot take; use the default one, or begin "
                "with a function that reduces a simulation to a fixed number of values"
            )
        else:
            self._build(
                None
                if observed is None or self.choice.reused
                else feature_rows(choice.function, self._seen(observed))[0]
            )
            width = self.known.summaries(self.in_layout(example)).x.shape[1]
        if choice.method == "none" or not isinstance(choice.method, str | SimulatedScore | nn.Module):
            limits.count(width or 1, "the number of summaries", 1, limits.SUMMARIES)

    def _known_in(self, layout: Layout) -> Known | None:
        """The known quantities and the gaps, with the view of the data that suits the compressor."""
        choice = self.choice
        if isinstance(self.gaps, Mapping) and layout.names:
            places(layout.names, list(self.gaps), "a simulation, for its gaps,", "part")
        may_stay = choice.method in ("auto", "none") and choice.function is None and choice.kinds is None
        known = Known.of(layout, self.given, may_stay)
        if isinstance(choice.method, Compressor) and (choice.reused or choice.method.known):
            theirs = choice.method.known if choice.reused else None
            same = [{(part.place, part.columns) for part in each.parts} if each else set() for each in (known, theirs)]
            if not choice.reused or (self.given and same[0] != same[1]) or (self.gaps and not layout.has_gaps):
                raise InputError("with another model's compressor, given and gaps must be as they were for that model")
            return None
        if known is None:
            return None
        if choice.function is not None or isinstance(choice.method, nn.Module | LikelihoodScore):
            return replace(known, view="whole" if choice.function is None else "raw")
        return replace(known, view="parts") if self._reads_by_part(layout, known) else known

    def _seen(self, data: Data) -> Data:
        return data if self._reading.known is None else self._reading.known.seen(data)

    def _reads_by_part(self, layout: Layout, known: Known | None = None) -> bool:
        choice, known = self.choice, known or self._reading.known
        if choice.kinds is not None or choice.function is not None or choice.method not in LEARNED:
            return choice.kinds is not None
        if layout.size is None or choice.method == "linear":
            return layout.size is None
        if known is not None and not all(part.is_short for part in known.parts):
            return True
        return self.learns(layout.size if known is None else int(known.measured.sum()), known)

    def features_for(self, pilot: Data) -> ByPart | None:
        """Return the features that suit some successful simulations, unless the user has chosen how to read them.

        The layout gains what these simulations show of the survey, and the observation is held to that.
        """
        layout, said = pilot.layout, declarations(pilot.layout, self.choice.kinds)
        if self.choice.function is None:
            _require_usual_units(filled(pilot), said)
        features = ByPart.of(self._seen(pilot), self.choice.kinds) if self._reads_by_part(layout) else None
        if not self.choice.reused:
            layout = surveyed(layout, pilot, said, None if self._reading.known else features)
            self._reading, self.known = replace(self._reading, layout=layout), replace(self.known, layout=layout)
        if self._observed is not None:
            as_observed(self._observed, layout, "the observation")
        return features

    def conditions(self, rows: Summaries, theta: Tensor) -> Conditions:
        """Learn the range of the known quantities from some successful and independent simulations."""
        known = self.known.known
        assert known is not None
        conditions = self.known.conditions or Conditions.of(rows)
        return independent(conditions, known, rows, theta, self.setting.parameters.inferred.names)

    def settle(self, features: ByPart | None) -> None:
        if features is not None:
            self.known = replace(self.known, description=features.description, features=features)
            self._reading = self.known

    def missing_values(self, simulated: Layout) -> MissingValues:
        """Return the values that are left out only because the observation has NaN there."""
        layout = self.known.layout
        assert layout is not None
        return MissingValues.of(layout, layout if self.choice.reused else with_cuts(simulated, self._keep, None))

    def in_layout(self, data: Data) -> Data:
        """Simulations as the compressor takes them: without what the observation lacks, and in its own order."""
        return conformed(data, self.known.layout, "a simulation") if self.known.layout else data

    def learns(self, width: int, known: Known | None = None) -> bool:
        """Whether anything is learned from reduced rows of this width, without their known columns."""
        method, features, known = self.choice.method, self.known.features, known or self._reading.known
        if known is not None and known.coded:
            return False
        # However few our own statistics are, they repeat each other and have spikes, which no estimator should meet.
        has_statistics = isinstance(features, ByPart) and not all(group.is_values for group in features.groups)
        is_short = (
            width <= most_uncompressed(len(self.setting.parameters.inferred) + (known.short if known else 0))
            and not has_statistics
        )
        return isinstance(method, nn.Module) or (method in LEARNED and not (method == "auto" and is_short))

    def learns_from_raw_data(self, width: int) -> bool:
        """Whether it is the default compressor, with no function of the user's before it."""
        features = self.known.features
        has_functions = self.choice.function is not None or (isinstance(features, ByPart) and features.has_functions)
        return self.choice.method == "auto" and self.learns(width) and not has_functions

    def _build(self, observed: Tensor | None) -> None:
        before, method = self.setting.observed, self.choice.method
        self.setting = replace(self.setting, observed=None if observed is None else observed.to(self.setting.device))
        unchanged = before is None if observed is None else before is not None and torch.equal(before.cpu(), observed)
        if not isinstance(method, str | SimulatedScore | nn.Module) and not (self._built and unchanged):
            self._join(method if isinstance(method, Compressor) else method.build(self.setting))

    def _join(self, built: Compressor) -> None:
        self.known, self._built = self._reading.then(to_device(built, self.setting.device)), True

    def _read(self, simulations: Any, what: str) -> Tensor:
        assert self._reading.layout is not None
        data = conformed(many_simulations(simulations, what), self._reading.layout, what)
        return feature_rows(self._reading.features, self._seen(data)).to(self.setting.device)

    @property
    def awaits_score(self) -> bool:
        return self.choice.wants_simulator and not self._built

    def score(self, design: ScoreDesign) -> Wants[None]:
        """Build the score from simulations."""
        self._join((yield from design.build(lambda: self.setting)))

    def matched_count(self, observed: Data | None, budget: int) -> int:
        """How many simulations with matched seeds are worth running, as far as the observation shows."""
        length, count = 0, 2 * (len(self.setting.parameters.varied) + _SPARE_MATCHED)
        if observed is not None and not isinstance(self.choice.kinds, Catalogue) and not self.given:
            with suppress(InputError):  # a function may need the observation in a simulation's form
                function = self.choice.function and replace(self.choice.function)
                length = observed.value_count if function is None else function(observed).shape[1]
        is_worth_it = length >= _LONG and self.choice.method in LEARNED and self.learns(length)
        return count * (is_worth_it and count <= _MATCHED_SHARE * budget)

    def match_seeds(self, count: int, seed: int, theta: Tensor | None = None) -> Wants[None]:
        """Two groups that each share a seed, by default from the prior. If the simulator ignores it, they go unused."""
        parameters = self.setting.parameters
        if theta is None:
            theta = parameters.complete(parameters.varied.sample((count,), seed=derive(seed, "matched")))
        _, rows = yield Wanted(theta, seed_period=2, optional=True)
        self.matched = [group[finite_rows(group)] for group in (rows[::2], rows[1::2]) if finite_rows(group).any()]


def pilot_size(example: Data) -> int:
    """How many of the first simulations are examined: fewer of large ones, which bounds the memory."""
    return min(PILOT, max(_FEWEST_EXAMINED, _MOST_EXAMINED // max(1, example.value_count)))


def _require_usual_units(pilot: Data, declared: list[Any]) -> None:
    """Of the parts that no function of the user's reads first. A few extreme simulations are left to be outliers."""
    for part, values, kind in zip(pilot.layout.parts, pilot.parts, declared, strict=True):
        size = float(np.median([np.abs(simulation).max(initial=0) for simulation in values]))
        if size and not isinstance(kind, UserFunction) and not 1 / _LARGEST_SIZE < size < _LARGEST_SIZE:
            raise InputError(
                f"the data{f' in {part.name}' * (part.name is not None)} have a size of about {size:.0e}, whose square "
                "is at the limits of double precision; give them in other units, or as logarithms"
            )
