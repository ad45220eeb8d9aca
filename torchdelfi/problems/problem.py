"""A simulator together with what is needed to infer from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from torchdelfi.baselines.exact import Quadrature
from torchdelfi.inference.api import train
from torchdelfi.model.model import Model
from torchdelfi.priors.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Problem:
    """`caveat` goes wherever results are shown. `exact` computes the exact posterior, where there is one."""

    simulator: Callable[..., Any]
    prior: Parameters
    observed: Any = None
    compressor: Any = "auto"
    batched: bool | int = False
    caveat: str | None = None
    exact: Callable[..., Quadrature] | None = None
    takes: str | None = None
    assumed: dict[str, float] = field(default_factory=dict)  # the values of parameters that its model leaves out

    def train(self, simulations: int = 1000, **options: Any) -> Model:
        """`td.train` on this problem, with any of its other options."""
        defaults = {
            "observed": self.observed,
            "compressor": self.compressor,
            "batched": self.batched,
            "takes": self.takes,
        }
        return self.with_caveat(train(self.simulator, self.prior, simulations, **(defaults | options)))

    def with_caveat(self, model: Model) -> Model:
        notes = (self.caveat, *model.record.notes) if self.caveat else model.record.notes
        roles = replace(model.roles, fixed=self.assumed | model.fixed)
        return replace(model, roles=roles, record=replace(model.record, notes=notes))
