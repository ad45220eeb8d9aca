"""A prior that is cut to where some inequalities hold, such as w0 + wa < 0, and normalised there."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchdelfi.core.errors import InputError
from torchdelfi.core.formulas import condition_of, names_in, substituted
from torchdelfi.core.state import storable

if TYPE_CHECKING:
    from torchdelfi.priors.prior import Prior

_MASS_DRAWS = 400_000  # give a half to 0.002 in its logarithm, and the least share to 0.05
_LEAST_MASS = 1e-3  # draws are by rejection


@storable("constrained_block")
@dataclass(frozen=True, eq=False)
class ConstrainedBlock:
    inner: "Prior"  # whose names the formulas use
    formulas: tuple[str, ...]
    log_mass: float = 0.0

    @classmethod
    def of(cls, inner: "Prior", formulas: Sequence[str]) -> "ConstrainedBlock":
        mass = float(cls(inner, tuple(formulas)).holds(inner.sample((_MASS_DRAWS,), seed=0)).double().mean())
        if mass < _LEAST_MASS:
            raise InputError(
                f"the constraints {'; '.join(formulas)} keep {mass:.1e} of the prior; at least {_LEAST_MASS} is needed"
            )
        return cls(inner, tuple(formulas), math.log(mass))

    @cached_property
    def _conditions(self) -> list[Any]:
        return [condition_of(formula, self.inner.names) for formula in self.formulas]

    def holds(self, theta: Tensor) -> Tensor:
        columns = dict(zip(self.inner.names, theta.numpy(force=True).T, strict=True))
        return torch.from_numpy(np.all([condition(columns) for condition in self._conditions], 0)).to(theta.device)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.inner.low, self.inner.high

    def log_prob(self, theta: Tensor) -> Tensor:
        return torch.where(self.holds(theta), self.inner.log_prob(theta) - self.log_mass, -math.inf)

    def draw(self, size: int) -> Tensor:
        kept: list[Tensor] = []
        while (missing := size - sum(map(len, kept))) > 0:
            theta = self.inner.sample((min(int(1.2 * missing / math.exp(self.log_mass)) + 16, _MASS_DRAWS),))
            kept.append(theta[self.holds(theta)])
        return torch.cat(kept)[:size]

    def formulas_in(self, meanings: Sequence[str | float]) -> list[str]:
        """With another name, or a value, for each of its parameters."""
        return [substituted(formula, dict(zip(self.inner.names, meanings, strict=True))) for formula in self.formulas]


def by_parameters(formulas: Sequence[str], names: Sequence[str]) -> Mapping[str, set[str]]:
    """The parameters of each formula. One that has none must hold, and is left out."""
    used = {}
    for formula in formulas:
        condition = condition_of(formula, names)
        if own := names_in(formula) & set(names):
            used[formula] = own
        elif not condition({}):
            raise InputError(f"the constraint {formula} does not hold")
    return used
