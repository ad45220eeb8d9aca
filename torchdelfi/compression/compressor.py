"""A fitted compressor: a chain of stages from raw data to summaries."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import DelfiError, InputError
from torchdelfi.core.state import TRANSIENT, storable
from torchdelfi.core.tensors import CPU, as_array, as_tensor, finite_rows, in_chunks
from torchdelfi.priors.parameters import Parameters
from torchdelfi.simulation.adapter import ArrayFunction, code_digest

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


@storable("user_function")
@dataclass(eq=False)
class UserFunction:
    """A function of one simulation. A checkpoint holds no code, but one input and output to know it again by."""

    name: str
    code: str
    shape: tuple[int, ...] | None = None  # that the function expects, once it is known
    probe: tuple[Tensor, Tensor] | None = None
    point: tuple[Any, ...] = ()  # for a score: the fiducial point, and which of its parameters vary
    function: Callable[[np.ndarray], Any] | None = field(default=None, metadata=TRANSIENT)

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "UserFunction":
        name = getattr(function, "__name__", type(function).__name__)
        return cls(name, code_digest(function), function=ArrayFunction(function, CPU))

    def __call__(self, rows: Tensor) -> Tensor:
        sound = finite_rows(rows)
        outputs = [self._one(row) for row in rows[sound]]
        result = rows.new_full((len(rows), len(self.probe[1]) if self.probe else 1), torch.nan)
        if outputs:
            result[sound] = torch.stack(outputs)
        return result

    def _one(self, row: Tensor) -> Tensor:
        if self.function is None:
            raise InputError(
                f"this model compresses with the function {self.name}, whose code a checkpoint cannot hold; pass it "
                "again, as in td.load(path, compressor=function) or --compressor FILE.py:FUNCTION"
            )
        try:
            result = self.function(row.cpu().numpy().reshape(self.shape or -1))
        except DelfiError:
            raise
        except Exception as error:
            raise InputError(f"the compressor {self.name} raised {type(error).__name__}: {error}") from error
        output = torch.from_numpy(as_array(result, f"the output of {self.name}").flatten()).to(row.device)
        self.probe = self.probe or (row.clone(), output)
        if len(output) != len(self.probe[1]):
            raise InputError(f"the compressor {self.name} returned {len(self.probe[1])} values, then {len(output)}")
        return output

    def supplied(self, function: Callable[[np.ndarray], Any]) -> "UserFunction":
        again = replace(self, function=function)
        if self.probe and not torch.allclose(again._one(self.probe[0]), self.probe[1], 1e-5, 0, equal_nan=True):
            raise InputError(f"the function that was passed does not give the summaries that {self.name} gave")
        return again


@storable("compressor")
@dataclass(frozen=True, eq=False)
class Compressor:
    """Call it on one data vector, or on rows of them. A row with NaN or infinity gives NaN."""

    description: str
    stages: tuple[Stage, ...] = ()
    data_size: int | None = None
    fisher: Linearisation | None = None
    widening: float | None = None  # the Fisher forecast's largest loss in width, as a fraction
    device: torch.device = field(default=CPU, metadata=TRANSIENT)

    def __call__(self, data: Any) -> Tensor:
        values = as_tensor(data, "data", self.device).detach()
        size = self.data_size or values.shape[-1]
        if values.ndim > 1 and values[0].numel() == size:
            return in_chunks(self.rows, values.flatten(1))
        if values.numel() != size:
            raise InputError(f"data must have {size} values, or rows of that many; got shape {tuple(values.shape)}")
        return self.rows(values.reshape(1, size))[0]

    def rows(self, data: Tensor) -> Tensor:
        rows = data.to(self.device)
        sound = rows.sum(1).isfinite()
        for stage in self.stages:
            rows = stage(rows)
        return torch.where((sound & finite_rows(rows))[:, None], rows, torch.nan)

    def then(self, other: "Compressor") -> "Compressor":
        if not self.stages:
            return replace(other, data_size=self.data_size or other.data_size, device=self.device)
        if not other.stages:
            return self
        description = f"{self.description}, then {other.description}"
        stages = self.stages + other.stages
        return replace(other, description=description, stages=stages, data_size=self.data_size, device=self.device)

    def keeping(self, columns: Tensor) -> "Compressor":
        fisher = self.fisher
        if fisher is not None:
            covariance = fisher.covariance[columns][:, columns]
            fisher = replace(fisher, centre=fisher.centre[columns], slope=fisher.slope[columns], covariance=covariance)
        return replace(self, stages=(*self.stages, Columns(columns)), fisher=fisher)

    def identity(self) -> list[Any]:
        """What must be alike for two compressors to give the same summaries."""
        return [(stage.code, stage.point) if isinstance(stage, UserFunction) else stage for stage in self.stages]
