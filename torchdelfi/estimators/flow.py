"""Normalising flows from nflows, fitted to the residuals of the Gaussian trend."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchdelfi.core import frozen
from torchdelfi.core.errors import unknown
from torchdelfi.core.seeding import Random, seeded_globals
from torchdelfi.core.state import storable
from torchdelfi.estimators.early_stopping import MEMBERS, ModuleDensity, fit_members
from torchdelfi.estimators.network import Frame
from torchdelfi.estimators.protocol import Examples, Fit
from torchdelfi.stats.densities import standard_normal_log_prob

_KINDS = ("maf", "spline")


def _transform(
    kind: str, depth: int, hidden: int, summaries: int, parameters: int, seed: int, device: torch.device
) -> Any:
    """Build a conditional autoregressive transform of `depth` layers, each of which starts as the identity."""
    from nflows import transforms

    layers = []
    shape = {"features": summaries, "hidden_features": hidden, "context_features": parameters, "num_blocks": 1}
    shape["activation"] = torch.nn.functional.silu  # type: ignore[assignment]
    with seeded_globals(seed), device:
        for layer in range(depth):
            if kind == "maf" or layer == 0:
                step = transforms.MaskedAffineAutoregressiveTransform(**shape)
                bias = torch.tensor([math.log(math.expm1(0.999)), 0.0])
            else:
                step = transforms.MaskedPiecewiseRationalQuadraticAutoregressiveTransform(
                    **shape, num_bins=8, tails="linear", tail_bound=4.0
                )
                bias = torch.tensor([0.0] * 16 + [math.log(math.expm1(0.999))] * 7)
            last = step.autoregressive_net.final_layer
            last.weight.data.zero_()
            last.bias.data.copy_(bias.repeat(summaries))
            layers += [step, transforms.ReversePermutation(summaries)]
        return transforms.CompositeTransform(layers).float()


def _log_prob(transform: Any, x: Tensor, r: Tensor) -> Tensor:
    """Return a flow's log density (rows,) of the residuals `r` at the inputs `x`."""
    with x.device:
        z, log_jacobian = transform(r, x)
    return standard_normal_log_prob(z) + log_jacobian


@storable("flow_density")
@dataclass(frozen=True, eq=False)
class FlowDensity(ModuleDensity):
    """The average density of several flows."""

    frame: Frame
    kind: str
    states: tuple[dict[str, Tensor], ...]
    layers: int = 3  # few, as the trend has done most of the work
    hidden: int = 48  # about the width of sbi's flows

    @cached_property
    def _transforms(self) -> list[Any]:
        """Rebuild the flows from their stored weights, for evaluation only."""
        sizes = self.layers, self.hidden, len(self.frame.matrix), len(self.frame.trend.inputs.centre)
        built = [_transform(self.kind, *sizes, 0, self.frame.matrix.device) for _ in self.states]
        for transform, state in zip(built, self.states, strict=True):
            transform.load_state_dict(state)
        return [transform.requires_grad_(False).eval() for transform in built]

    def _log_probs(self, x: Tensor, r: Tensor) -> list[Tensor]:
        return [_log_prob(transform, x, r) for transform in self._transforms]

    def _draws(self, x: Tensor, random: Random) -> list[Tensor]:
        noise = random.normal(len(x), len(self.frame.matrix)).float()
        with x.device:
            return [transform.inverse(noise, x)[0] for transform in self._transforms]


@storable("flow")
@dataclass(frozen=True)
class Flow:
    """q(summary | theta) as normalising flows from nflows. Pass it as `estimator=`.

    Three flows are averaged, each stopped early on its own sixth of the simulations.

    Args:
        kind: "maf" for masked autoregressive flows, or "spline" for rational-quadratic splines.

    Examples:
        >>> Flow("spline")
        Flow(kind='spline')
    """

    kind: str = "maf"

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise unknown("kind of flow", self.kind, _KINDS)

    def fit(self, examples: Examples, random: Random) -> Fit:
        """Fit an ensemble of flows to the trend's whitened residuals by maximum likelihood."""

        def new(parameters: int, summaries: int) -> Any:
            sizes = FlowDensity.layers, FlowDensity.hidden, summaries, parameters
            return _transform(self.kind, *sizes, random.seed(), random.device)

        frame, states = fit_members(new, _log_prob, examples, random)
        return Fit(FlowDensity(frame, self.kind, states), f"Flow: {MEMBERS} of kind {self.kind}", frozen.SHARED_DATA)
