"""The fitted compressor: features of the raw data, followed by a chain of stages that maps them to summaries."""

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

Stage = Callable[[Tensor], Tensor]  # maps (simulations, inputs) to (simulations, outputs)


@storable("linearisation")
@dataclass(frozen=True, eq=False)
class Linearisation:
    """The Fisher approximation to the distribution of the summaries near the fiducial point.

    The model is summary ~ N(centre + slope (theta − fiducial), covariance).

    Attributes:
        names: the names of the parameters.
        fiducial: the point of expansion, of shape (parameters,).
        centre: the mean of the summaries there, of shape (summaries,).
        slope: the Jacobian of that mean, of shape (summaries, parameters).
        covariance: of shape (summaries, summaries).
    """

    names: tuple[str, ...]
    fiducial: Tensor
    centre: Tensor
    slope: Tensor
    covariance: Tensor

    def mean(self, theta: Tensor) -> Tensor:
        """Return the predicted mean (..., summaries) at `theta`, of shape (..., parameters)."""
        return self.centre + (theta - self.fiducial) @ self.slope.T

    def over(self, parameters: Parameters) -> "Linearisation | None":
        """Restrict the model to the inferred parameters, setting the fixed ones and marginalising the nuisances.

        Return None if it lacks a parameter that varies, or has one that is not among `parameters`.
        """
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
    """An estimate of the information that compression loses, from alternative summaries; see `leftover.py`.

    Attributes:
        nats: the information about the parameters that the alternative summaries add.
        error: the standard error of `nats`.
        narrowing: each parameter's prediction error with the alternative summaries, divided by that without them.
        is_whole: whether the alternative summaries were computed from all of the data.
        is_default: whether the default compressor was given the raw data, so that there is no other to suggest.
        has_edge: whether the learned density of the elements has a hard edge, in a channel that depends on the
            parameters.
    """

    nats: float
    error: float
    narrowing: Tensor
    is_whole: bool
    is_default: bool = True
    has_edge: bool = False


@storable("projection")
@dataclass(frozen=True, eq=False)
class Projection:
    """An affine stage, with optional quadratic terms.

    With r = row − centre, the output is offset + r · matrix, plus rᵀ Q_a r in each leading column a.

    Attributes:
        centre: of shape (inputs,).
        matrix: of shape (inputs, outputs).
        offset: of shape (outputs,).
        quadratic: the matrices Q_a, of shape (leading outputs, inputs, inputs).
    """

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
    """A stage that selects the columns `kept`, given as indices or as a mask."""

    kept: Tensor

    def __call__(self, rows: Tensor) -> Tensor:
        return rows[:, self.kept]


@storable("branches")
@dataclass(frozen=True, eq=False)
class Branches:
    """A stage that applies several chains of stages to the same rows and concatenates their outputs."""

    chains: tuple[tuple[Stage, ...], ...]

    def __call__(self, rows: Tensor) -> Tensor:
        return torch.cat([through(chain, rows) for chain in self.chains], 1)


def through(stages: tuple[Stage, ...], rows: Tensor) -> Tensor:
    """Apply the stages to the rows in order."""
    for stage in stages:
        rows = stage(rows)
    return rows


@storable("user_function")
@dataclass(eq=False)
class RowFunction:
    """A stage that applies a user's function to each row, such as the gradient of their log-likelihood.

    Attributes:
        name: the function's name, for messages.
        code: a digest of its bytecode.
        shape: the shape in which the function takes a row; flat by default.
        probe: one row and its output, with which the function is verified after loading.
        point: for a score, the full fiducial parameter vector and the indices of the parameters that vary.
        function: the function itself, which is not stored in a checkpoint.
    """

    name: str
    code: str
    shape: tuple[int, ...] | None = None
    probe: tuple[Tensor, Tensor] | None = None
    point: tuple[Any, ...] = ()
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
        """Return a copy with `function` attached, after checking that it reproduces the stored probe."""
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
    """A map from data to summary statistics.

    Call it on one simulation or on many. A simulation that contains NaN or infinity gives NaN.

    Attributes:
        description: the method in words, for reports.
        stages: the maps from the features to the summaries, applied in order.
        fisher: the Fisher approximation to the distribution of the summaries, if there is one.
        widening: the largest fractional increase of a posterior width due to compression, by the Fisher forecast.
        unlearned: for a learned compressor, the estimated information in nats that more simulations would add.
        leftover: an estimate of the information that the summaries lose.
        features: computes the features from the data. With None, the stages get the flattened data.
        layout: the structure of the data. None for a chain of stages that is not yet attached to its data.
        known: extracts the context (known quantities and gap codes), which bypasses the stages.
        conditions: imputes missing values, once it has been fitted.
        device: on which the stages run.
    """

    description: str
    stages: tuple[Stage, ...] = ()
    fisher: Linearisation | None = None
    widening: float | None = None
    unlearned: float | None = None
    leftover: Leftover | None = None
    features: Features | None = None
    layout: Layout | None = None
    known: Known | None = None
    conditions: Conditions | None = None
    device: torch.device = field(default=CPU, metadata=TRANSIENT)

    def __call__(self, data: Any) -> Tensor:
        matched, many = one_or_many(data, self.layout or Layout.plain(data.shape[-1]), "the data")
        summaries = self.summaries(matched).packed()
        return summaries if many else summaries[0]

    def summaries(self, data: Data) -> Summaries:
        """Return the summaries and the context of data that already conform to the layout."""
        return self.unpacked(in_chunks(self.rows, feature_rows(self.features, data, self.known)))

    def rows(self, features: Tensor) -> Tensor:
        """Apply the stages to rows of features. Both input and output have their context in the last columns."""
        rows = features.to(self.device)
        successful = rows.sum(1).isfinite()
        if not successful.any() and rows.shape[1] == 1:  # all failed, so the width is unknown
            return rows
        found = self.unpacked(rows) if self.conditions is None else self.conditions(self.unpacked(rows))
        rows = replace(found, x=through(self.stages, found.x)).packed()
        return torch.where((successful & finite_rows(rows))[:, None], rows, torch.nan)

    def unpacked(self, rows: Tensor) -> Summaries:
        """Split packed rows of features or summaries into their values and their context."""
        if self.known is None:
            return Summaries.plain(rows)
        return Summaries.unpacked(rows, self.known.codes, len(self.known.names))

    @property
    def reduces(self) -> bool:
        """Whether it transforms the data at all, by features or by stages."""
        return self.features is not None or bool(self.stages)

    @property
    def has_context(self) -> bool:
        """Whether the summaries come with known quantities or gap codes."""
        return self.known is not None and self.known.width > 0

    def then(self, other: "Compressor") -> "Compressor":
        """Return the composition that applies this compressor first and `other` to its output."""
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
        """Return a compressor that outputs only the given summaries, as indices or as a mask."""
        fisher = self.fisher
        if fisher is not None:
            covariance = fisher.covariance[columns][:, columns]
            fisher = replace(fisher, centre=fisher.centre[columns], slope=fisher.slope[columns], covariance=covariance)
        return replace(self, stages=(*self.stages, Columns(columns)), fisher=fisher)

    def identity(self) -> list[Any]:
        """Return the components that must match for two compressors to give the same summaries."""
        omissions = self.layout.omissions() if self.layout else []
        return [
            *omissions,
            *(_identity(step) for step in (self.known, self.features, *self.stages) if step is not None),
        ]


def _identity(step: Any) -> Any:
    """Return what identifies one step of a compressor. A user's function is represented by its code digest."""
    if isinstance(step, UserFunction | RowFunction):
        return step.code, getattr(step, "point", ())
    if isinstance(step, ByPart):
        return [_identity(reading.reader) for reading in step.readings]
    return step.identity() if isinstance(step, Compressor) else step
