"""The schema of a run: how a raw simulation becomes a row of features with its context.

A `provisional_schema` comes from a single simulation, so that an observation or an option that does not fit the data
is refused at once. `final_schema` adds what only the pilot, the first few simulations, can show.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchdelfi.compression.compressor import Compressor
from torchdelfi.compression.prebuilt import Prebuilt, prebuild
from torchdelfi.compression.scores.analytic import LikelihoodScore, Setting
from torchdelfi.compression.scores.simulated import SimulatedScore
from torchdelfi.compression.spec import CompressionSpec
from torchdelfi.compression.user_network import untrained
from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.core.state import to_device
from torchdelfi.data.cuts import with_cuts
from torchdelfi.data.dataset import Data
from torchdelfi.data.gaps import filled
from torchdelfi.data.labels import places
from torchdelfi.data.layout import Layout
from torchdelfi.data.matching import as_observed, conformed, with_frames_of
from torchdelfi.data.nondetections import MissingValues
from torchdelfi.data.reading import many_simulations
from torchdelfi.features.by_part import ByPart, declarations
from torchdelfi.features.declared import Sphere
from torchdelfi.features.function import UserFunction
from torchdelfi.features.known import Known
from torchdelfi.features.overview import Overview
from torchdelfi.features.protocol import Features, feature_rows
from torchdelfi.features.survey import surveyed, with_conventions

PILOT = 32  # the number of initial simulations from which the kind of data is inferred
_MOST_EXAMINED, _FEWEST_EXAMINED = 2**24, 8  # the most values in the pilot, and the fewest simulations
_FEW_ROWS = 20  # of a table, which look like the simulations' even when they are sorted
_LARGEST_SIZE = 1e120  # bounds the data's magnitude and its inverse, so that sums of many squares stay finite


@dataclass(frozen=True, eq=False)
class Schema:
    """The fixed preprocessing that is applied to a simulation before anything is learned.

    Attributes:
        layout: with the cuts, the masks and the values that the observation lacks.
        known: splits the known quantities and the gaps from the measured data.
        features: of the measured data; with None, their values stand in a row.
        observed: the observation, if there is one.
        device: of the rows.
        prebuilt: the user's score or another model's compressor, which follows the features.
    """

    layout: Layout
    known: Known | None
    features: Features | None
    observed: Data | None
    device: torch.device
    prebuilt: Prebuilt | None = None

    @cached_property
    def compressor(self) -> Compressor:
        """The first part of the model's compressor, which reduces simulations as they arrive."""
        description = self.features.description if self.features else "no compression"
        known = self.known and self.known.unordered(self._unordered)
        reader = Compressor(description, features=self.features, layout=self.layout, known=known, device=self.device)
        return reader.then(self.prebuilt.compressor) if self.prebuilt and self.prebuilt.compressor else reader

    @property
    def _unordered(self) -> set[int]:
        return self.features.unordered if isinstance(self.features, ByPart) else set()

    @property
    def overview(self) -> Overview:
        """The reader of the raw data for the checks. A table whose rows have no fixed places is read as a catalogue."""
        parts = list(self.layout.parts)
        for place in self._unordered:
            if not (parts[place].row_keys or parts[place].omitted) and parts[place].shape[0] > _FEW_ROWS:
                parts[place] = parts[place].varying()
        return Overview(Layout(tuple(parts)))

    def conform(self, data: Data, what: str = "a simulation") -> Data:
        """Return data reordered to match the layout, without the values it omits. `what` names them in an error."""
        return conformed(data, self.layout, what)

    def measured(self, data: Data) -> Data:
        """Return the view of conforming data from which the features are computed."""
        return data if self.known is None else self.known.seen(data)

    def with_score(self, score: Compressor) -> "Schema":
        """Return the schema with a score that has been built from simulations."""
        assert self.prebuilt is not None
        return replace(self, prebuilt=replace(self.prebuilt, compressor=to_device(score, self.device)))

    def read(self, simulations: Any, what: str) -> Tensor:
        """Return the features of simulations in any of the user's forms, of shape (simulations, features)."""
        data = self.conform(many_simulations(simulations, what), what)
        return feature_rows(self.features, self.measured(data)).to(self.device)


def provisional_schema(
    spec: CompressionSpec, example: Data, observed: Data | None, prebuilt: Prebuilt | None = None
) -> Schema:
    """Infer a schema from a single simulation, and check that the compressor accepts that simulation.

    Args:
        spec: the user's options.
        example: one successful simulation.
        observed: the observation, in the same layout.
        prebuilt: from an earlier attempt, which may be used again.
    """
    choice, layout = spec.choice, with_cuts(example.layout, spec.keep, observed)
    example = conformed(example, layout, "a simulation")
    observed = None if observed is None else conformed(observed, layout, "the observation")
    if choice.reused and choice.reused.layout:
        layout = _reused_layout(choice.reused.layout, example)
    schema = Schema(layout, _known_in(layout, spec), choice.function, observed, spec.device)
    if spec.reads_by_part(layout, schema.known):
        width = ByPart.of(schema.measured(example), choice.kinds).groups[-1].stop if choice.kinds else 0
    elif isinstance(choice.method, nn.Module) and choice.function is None:
        width = len(untrained(choice.method, layout, schema.measured(example).packed()[0].double()[None]).offsets)
    elif layout.varies and choice.function is None and not choice.reused:
        raise InputError(
            f"the data vary in length ({layout}), which this compressor cannot take; use the default one, or begin "
            "with a function that reduces a simulation to a fixed number of values"
        )
    else:
        row = None
        if observed is not None and not choice.reused:
            row = feature_rows(choice.function, schema.measured(observed))[0].to(spec.device)
        setting = Setting(spec.parameters, row, spec.device, schema.read)
        schema = replace(schema, prebuilt=prebuild(spec, setting, prebuilt))
        width = schema.compressor.summaries(schema.conform(example)).x.shape[1]
    if choice.method == "none" or not isinstance(choice.method, str | SimulatedScore | nn.Module):
        limits.count(width or 1, "the number of summaries", 1, limits.SUMMARIES)
    return schema


def final_schema(spec: CompressionSpec, schema: Schema, pilot: Data) -> Schema:
    """Complete a provisional schema with the features and the survey properties inferred from the pilot.

    Args:
        spec: the user's options.
        schema: from `provisional_schema`.
        pilot: the first successful simulations, conforming to the schema's layout.
    """
    layout, declared, features = pilot.layout, declarations(pilot.layout, spec.choice.kinds), None
    if spec.choice.function is None:
        _require_usual_units(filled(pilot), declared)
    if spec.reads_by_part(layout, schema.known):
        features = ByPart.of(schema.measured(pilot), spec.choice.kinds, schema.known)
    if not spec.choice.reused:
        layout = surveyed(layout, pilot, declared, None if schema.known else features)
    if schema.observed is not None:
        as_observed(schema.observed, layout, "the observation")
    return replace(schema, layout=layout, features=features or schema.features)


def with_sky_conventions(spec: CompressionSpec, layout: Layout, examples: Data, observed: Layout | None) -> Layout:
    """Return the layout with the conventions of each HEALPix map, to which an observation's file is converted.

    Args:
        spec: the user's options.
        layout: the layout of the simulations.
        examples: some simulations in that layout.
        observed: the observation's own layout, if there is one.
    """
    theirs = spec.choice.reused.layout if spec.choice.reused else None
    parts, declared = [], declarations(layout, spec.choice.kinds)
    for part, values, kind in zip(layout.parts, examples.parts, declared, strict=True):
        of_the_model, of_the_file = (each.counterpart(part) if each else None for each in (theirs, observed))
        if of_the_model and of_the_model.form.ordering and not part.form.ordering:
            ordering, polarisation = of_the_model.form.ordering, of_the_model.form.polarisation
            part = replace(part, form=replace(part.form, ordering=ordering, polarisation=polarisation))
        elif isinstance(kind, Sphere) or (of_the_file and of_the_file.form.ordering):
            part = with_conventions(part, values, kind)
        parts.append(part)
    return Layout(tuple(parts)) if observed is None else with_frames_of(Layout(tuple(parts)), observed)


def missing_values(spec: CompressionSpec, schema: Schema, simulated: Layout) -> MissingValues:
    """Return the values of the `simulated` layout that are left out only because the observation has NaN there."""
    masked = schema.layout if spec.choice.reused else with_cuts(simulated, spec.keep, None)
    return MissingValues.of(schema.layout, masked)


def _reused_layout(theirs: Layout, example: Data) -> Layout:
    """Return the layout of another model's compressor, after checking that the example has all that it needs."""
    conformed(example, theirs, "a simulation, for the compressor of another model,")
    if set(example.layout.omissions()) - set(theirs.omissions()):
        raise InputError("the observation lacks values, or `keep` cuts some, that the other model's compressor needs")
    return theirs.named_after(example.layout)


def _known_in(layout: Layout, spec: CompressionSpec) -> Known | None:
    """Return the known quantities and the gaps, with the view of the data that suits the compressor."""
    choice = spec.choice
    if isinstance(spec.gaps, Mapping) and layout.names:
        places(layout.names, list(spec.gaps), "a simulation, for its gaps,", "part")
    may_stay = choice.method in ("auto", "none") and choice.function is None and choice.kinds is None
    known = Known.of(layout, spec.given, may_stay)
    if isinstance(choice.method, Compressor) and (choice.reused or choice.method.known):
        theirs = choice.method.known if choice.reused else None
        same = [{(part.place, part.columns) for part in each.parts} if each else set() for each in (known, theirs)]
        if not choice.reused or (spec.given and same[0] != same[1]) or (spec.gaps and not layout.has_gaps):
            raise InputError("with another model's compressor, given and gaps must be as they were for that model")
        return None
    if known is None:
        return None
    if choice.function is not None or isinstance(choice.method, nn.Module | LikelihoodScore):
        return replace(known, view="whole" if choice.function is None else "raw")
    return replace(known, view="parts") if spec.reads_by_part(layout, known) else known


def pilot_size(example: Data) -> int:
    """Return the number of simulations in the pilot. It is smaller for large ones, which bounds the memory."""
    return min(PILOT, max(_FEWEST_EXAMINED, _MOST_EXAMINED // max(1, example.value_count)))


def _require_usual_units(pilot: Data, declared: list[Any]) -> None:
    """Raise `InputError` if the magnitude of a part is so extreme that its square may overflow or underflow.

    Parts that go through a user's function are exempt. The test uses the median over simulations, so a few extreme ones
    are left to be handled as outliers.
    """
    for part, values, kind in zip(pilot.layout.parts, pilot.parts, declared, strict=True):
        size = float(np.median([np.abs(simulation).max(initial=0) for simulation in values]))
        if size and not isinstance(kind, UserFunction) and not 1 / _LARGEST_SIZE < size < _LARGEST_SIZE:
            raise InputError(
                f"the data{f' in {part.name}' * (part.name is not None)} have a size of about {size:.0e}, whose square "
                "is at the limits of double precision; give them in other units, or as logarithms"
            )
