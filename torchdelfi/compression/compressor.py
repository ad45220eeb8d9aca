"""A fitted compressor: features of the raw data, then a chain of stages from those to summaries."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchdelfi.compression.conditions import Conditions
from torchdelfi.core.errors import InputError
from torchdelfi.core.simulations import Summaries
from torchdelfi.core.state import TRANSIENT, storable
from torchdelfi.core.tensors import CPU, finite_rows, in_chunks
from torchdelfi.data.dataset import Data
from torchdelfi.data.layout import Layout
from torchdelfi.data.reading import one_or_many
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.function import UserFunction
from torchdelfi.features.known import Known
from torchdelfi.features.protocol import Features, feature_rows
from torchdelfi.priors.parameters import Parameters

Stage = Callable[[Tensor], Tensor]  # maps rows to rows


@storable("linearisation")
@dataclass(frozen=True, eq=False)
class Linearisation:
    """The Fisher prediction near the fiducial point: summary ~ N(centre + slope (theta − fiducial), covariance)."""

    names: tuple[str, ...]
    fiducial: Tensor
    centre: Tensor
    slope: Tensor
    covariance: Tensor

    def mean(self, theta: Tensor) -> Tensor:
        return self.centre + (theta - self.fiducial) @ self.slope.T

    def over(self, parameters: Parameters) -> "Linearisation | None":
        """The prediction for the inferred parameters, with the fixed ones set and the nuisances averaged over."""
        if not set(parameters.varied.names) <= set(self.names) <= set(parameters.whole.names):
            return None
        point = self.fiducial.new_tensor([parameters.fixed.get(name, 0.0) for name in self.names])
        covariance = self.covariance
        if parameters.nuisances is not None:
            at = [self.names.index(name) for name in parameters.nuisances.names]
            point[at], scatter = (moment.to(point) for moment in parameters.nuisances.moments)
            covariance = covariance + self.slope[:, at] @ scatter @ self.slope[:, at].T
        at = [self.names.index(name) for name in parameters.inferred.names]
        point[at] = self.fiducial[at]
        return Linearisation(parameters.inferred.names, point[at], self.mean(point), self.slope[:, at], covariance)


@storable("leftover")
@dataclass(frozen=True, eq=False)
class Leftover:
    """What other summaries of the data still tell about the parameters; see `leftover.py`."""

    nats: float
    error: float
    narrowing: Tensor  # for each parameter: its error with the witness, over that without
    is_whole: bool  # whether the witnesses saw all of the data
    is_default: bool = True  # whether the default compressor had the raw data, so that no other is left to suggest
    has_edge: bool = False  # in the density of the elements, and one that the parameters move


@storable("projection")
@dataclass(frozen=True, eq=False)
class Projection:
    """offset + r · matrix, plus rᵀ Q_a r in the leading columns, with r = data − centre."""

    centre: Tensor
    matrix: Tensor
    offset: Tensor
    quadratic: Tensor | None = None

    def __call__(self, rows: Tensor) -> Tensor:
        if rows.shape[1] != len(self.centre):
            raise InputError(f"the compressor expects {len(self.centre)} data values, got {rows.shape[1]}")
        r = rows - self.centre
        result = self.offset + r @ self.matrix
        for column, form in enumerate(() if self.quadratic is None else self.quadratic):
            result[:, column] += ((r @ form) * r).sum(1)
        return result


@storable("columns")
@dataclass(frozen=True, eq=False)
class Columns:
    kept: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        return rows[:, self.kept]


@storable("branches")
@dataclass(frozen=True, eq=False)
class Branches:
    """Lays the outputs of several chains of stages side by side."""

    chains: tuple[tuple[Stage, ...], ...]

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.cat([through(chain, rows) for chain in self.chains], 1)


def through(stages: tuple[Stage, ...], rows: Tensor) -> Tensor:
    for stage in stages:
        rows = stage(rows)
    return rows


@storable("user_function")
@dataclass(eq=False)
class RowFunction:
    """A user's function as a stage, such as the gradient of their log-likelihood."""

    name: str
    code: str
    shape: tuple[int, ...] | None = None  # in which the function takes a row
    probe: tuple[Tensor, Tensor] | None = None  # one row and its output, by which to know the function again
    point: tuple[Any, ...] = ()  # for a score: the fiducial point, and which of its parameters vary
    function: UserFunction | None = field(default=None, metadata=TRANSIENT)

    def __call__(self, rows: Tensor) -> Tensor:
        output = feature_rows(self.function or UserFunction(self.name, self.code), self._data(rows)).to(rows.device)
        successful = finite_rows(rows).nonzero()[:, 0]
        if self.probe is None and len(successful):
            self.probe = rows[successful[0]].clone(), output[successful[0]].clone()
        return output.expand(-1, len(self.probe[1])) if self.probe else output

    def _data(self, rows: Tensor) -> Data:
        return Data.of_rows(rows, Layout.plain(*(self.shape or rows.shape[1:])))

    def supplied(self, function: Any) -> "RowFunction":
        example = None
        if self.probe is not None:
            example = (
                self._data(self.probe[0][None]),
                Data.of_rows(self.probe[1][None], Layout.plain(len(self.probe[1]))),
            )
        return replace(self, function=UserFunction(self.name, self.code, example).supplied(function))


@storable("compressor")
@dataclass(frozen=True, eq=False)
class Compressor:
    """Call it on one simulation, or on many. One with NaN or infinity gives NaN."""

    description: str
    stages: tuple[Stage, ...] = ()
    fisher: Linearisation | None = None
    widening: float | None = None  # the Fisher forecast's largest loss in width, as a fraction
    unlearned: float | None = None  # the nats that more simulations would still add to a learned one, as estimated
    leftover: Leftover | None = None
    features: Features | None = None  # with none, the stages get the data's values in a row
    layout: Layout | None = None  # None for a chain of stages that is yet to be joined to its data
    known: Known | None = None  # gives the context, which the stages leave alone
    conditions: Conditions | None = None  # fills their gaps, once that has been learned
    device: torch.device = field(default=CPU, metadata=TRANSIENT)
    is_guided: bool = field(default=False, metadata=TRANSIENT)  # whether simulations with matched seeds helped its fit

    def __call__(self, data: Any) -> Tensor:
        matched, many = one_or_many(data, self.layout or Layout.plain(data.shape[-1]), "the data")
        summaries = self.summaries(matched).packed()
        return summaries if many else summaries[0]

    def summaries(self, data: Data) -> Summaries:
        """Return the summaries and the context of simulations that are in the layout."""
        return self.unpacked(in_chunks(self.rows, feature_rows(self.features, data, self.known)))

    def rows(self, features: Tensor) -> Tensor:
        """Apply the stages alone. Both the features and the result are packed with their context."""
        rows = features.to(self.device)
        successful = rows.sum(1).isfinite()
        if not successful.any() and rows.shape[1] == 1:  # failures alone, of a width that is not known
            return rows
        found = self.unpacked(rows) if self.conditions is None else self.conditions(self.unpacked(rows))
        rows = replace(found, x=through(self.stages, found.x)).packed()
        return torch.where((successful & finite_rows(rows))[:, None], rows, torch.nan)

    def unpacked(self, rows: Tensor) -> Summaries:
        """Split packed rows of its features, or of its summaries, from their context."""
        if self.known is None:
            return Summaries.plain(rows)
        return Summaries.unpacked(rows, self.known.codes, len(self.known.names))

    @property
    def reduces(self) -> bool:
        return self.features is not None or bool(self.stages)

    @property
    def has_context(self) -> bool:
        return self.known is not None and self.known.width > 0

    def then(self, other: "Compressor") -> "Compressor":
        if self.known is not None:
            other = replace(other, known=self.known, conditions=self.conditions)
        if not self.reduces:
            return replace(other, layout=self.layout, device=self.device)
        if not other.reduces:
            return self
        stages = self.stages + (
            other.stages if other.features is None else (replace(other, known=None, conditions=None),)
        )
        description = ", then ".join(filter(None, (self.description, other.description)))
        return replace(
            other,
            description=description,
            stages=stages,
            features=self.features,
            layout=self.layout,
            device=self.device,
        )

    def keeping(self, columns: Tensor) -> "Compressor":
        fisher = self.fisher
        if fisher is not None:
            covariance = fisher.covariance[columns][:, columns]
            fisher = replace(fisher, centre=fisher.centre[columns], slope=fisher.slope[columns], covariance=covariance)
        return replace(self, stages=(*self.stages, Columns(columns)), fisher=fisher)

    def identity(self) -> list[Any]:
        """What must be alike for two compressors to give the same summaries."""
        omissions = self.layout.omissions() if self.layout else []
        return [
            *omissions,
            *(_identity(step) for step in (self.known, self.features, *self.stages) if step is not None),
        ]


def _identity(step: Any) -> Any:
    if isinstance(step, UserFunction | RowFunction):
        return step.code, getattr(step, "point", ())
    if isinstance(step, ByPart):
        return [_identity(reading.reader) for reading in step.readings]
    return step.identity() if isinstance(step, Compressor) else step
