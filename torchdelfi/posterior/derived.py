"""Derived parameters: functions of the samples, each of which gives a number or a vector, such as a curve."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.tensors import CPU, as_tensor
from torchdelfi.simulation.forms import ArrayFunction


def derived_values(name: str, function: ArrayFunction, samples: Tensor) -> Tensor:
    """Evaluate the derived parameter `name` on samples (rows, columns). The result is (rows,) or (rows, length)."""
    try:
        values = as_tensor(function(samples.cpu().numpy()), f"the derived parameter {name}", samples.device)
    except KeyError as error:
        raise InputError(f"the derived parameter {name} needs {error}, which is no parameter") from None
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the derived parameter {name} gets whole columns of samples, so it needs NumPy's functions and not those "
            f"of math; for a vector, give each column a new last axis. It raised: {error}"
        ) from error
    if values.numel() == len(samples):
        return values.reshape(-1)
    if values.ndim != 2 or len(values) != len(samples) or not values.numel():
        cause = "; it is constant" if values.numel() == 1 else f", or one row; got shape {tuple(values.shape)}"
        raise InputError(f"the derived parameter {name} must have one finite value for each sample{cause}")
    return values


@dataclass(frozen=True)
class Derived:
    """The derived parameters of a posterior, by name. Each is a function of the parameters and the earlier scalars."""

    scalars: Mapping[str, ArrayFunction] = field(default_factory=dict)
    vectors: Mapping[str, ArrayFunction] = field(default_factory=dict)

    def including(
        self, name: str, function: Callable[..., Any], parameters: Sequence[str], samples: Tensor
    ) -> "Derived":
        """Return these with one more, or another of its name, after trying all on samples (rows, parameters)."""
        if name in parameters or not callable(function):
            raise InputError(f"the derived parameter {name} needs a function, and a name that no parameter has")
        names = [*parameters, *self.scalars, name]
        own = ArrayFunction(function, CPU, names[: names.index(name)], "dict")
        is_vector = derived_values(name, own, self.appended(samples)[:, : names.index(name)]).ndim == 2
        if name in (self.scalars if is_vector else self.vectors):
            raise InputError(f"the derived parameter {name} cannot change between a number and a vector")
        kind = "vectors" if is_vector else "scalars"
        result = replace(self, **{kind: {**getattr(self, kind), name: own}})
        result.of_vectors(samples)
        return result

    def appended(self, samples: Tensor) -> Tensor:
        """Return samples (rows, parameters) with a further column for each scalar."""
        for name, function in self.scalars.items():
            samples = torch.cat([samples, _finite(name, function, samples)[:, None]], 1)
        return samples

    def of_vectors(self, samples: Tensor) -> dict[str, Tensor]:
        """Return each vector at samples (rows, parameters), of shape (rows, length)."""
        columns = self.appended(samples)
        return {name: _finite(name, own, columns[:, : len(own.names)]) for name, own in self.vectors.items()}


def _finite(name: str, function: ArrayFunction, samples: Tensor) -> Tensor:
    if not (values := derived_values(name, function, samples)).isfinite().all():
        raise InputError(f"the derived parameter {name} must have one finite value for each sample")
    return values
