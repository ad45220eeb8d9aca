"""The density of one element, given the parameters and its context.

It is a mixture of logistics, integrated over the interval of a discrete value (as in PixelCNN++: Salimans et al. 2017).
A network gives the mixture, and the coefficients of a linear prediction from the context. Logistic tails keep the pull
of an outlier finite.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, silu

from torchdelfi.core.state import storable
from torchdelfi.features.elements import Elements, ElementTable


@dataclass(frozen=True, eq=False)
class Logistics:
    """A mixture for each element, seen from its value. Fields have shape (members, components, elements)."""

    log_weights: Tensor
    distance: Tensor  # of the value from each component's centre, in that one's scale
    half_width: Tensor  # of the value's interval, likewise

    def log_prob(self) -> Tensor:
        """The log-probability of the interval, in a form that is exact however narrow that is."""
        ends = logsigmoid(self.half_width + self.distance) + logsigmoid(self.half_width - self.distance)
        return (self.log_weights + ends + (-(-2 * self.half_width).expm1()).log()).logsumexp(1)

    def cdf(self) -> Tensor:
        return (self.log_weights.exp() * self.distance.sigmoid()).sum(1)


@storable("element_density")
@dataclass(frozen=True, eq=False)
class ElementDensity:
    """It has a member for each fold of the simulations, along the first axis of `trend`, `embedding` and `layers`."""

    elements: Elements
    scored: Tensor  # a mask of the channels that tell of the parameters; the others are only context
    trend: Tensor  # (members, places, 2 + parameters): the log-scale, and the mean as a linear function
    embedding: Tensor  # (members, places, any)
    layers: tuple[Tensor, ...]  # (members, outputs, 1 + inputs), with the bias first
    slope_gain: float = 0.2  # the coefficients of the context move more slowly than the rest, as they are many
    narrowest: float = 1e-4  # the interval of a continuous value, in normal scores
    log_scale_limit: float = 8.0  # keeps single precision finite

    def member(self, number: int) -> "ElementDensity":
        one = slice(number, number + 1)
        layers = tuple(layer[one] for layer in self.layers)
        return replace(self, trend=self.trend[one], embedding=self.embedding[one], layers=layers)

    def table(self, rows: Tensor) -> ElementTable:
        table = self.elements(rows)
        return table if self.scored.all() else table[self.scored[table.channel]]

    def __call__(self, table: ElementTable, points: Tensor) -> Logistics:
        """The leading axes of the table and of the points are (members, elements)."""
        places = table.place + self.trend.shape[1] * torch.arange(len(points), device=points.device)[:, None]
        trend, embedding = (
            each.flatten(0, 1).index_select(0, places.flatten()).unflatten(0, places.shape)
            for each in (self.trend, self.embedding)
        )
        mean, context = trend[..., 1:2] + (trend[..., 2:] * points).sum(2, keepdim=True), table.context.mT
        outputs = self._network(torch.cat([torch.ones_like(mean), points, mean, embedding], 2).mT, context)
        count, limit = self.elements.predictors, self.log_scale_limit
        size = (outputs.shape[1] - count - 2) // 3
        shift, log_scale, slopes, logits, offsets, log_scales = outputs.split([1, 1, count, size, size, size], 1)
        shift = shift + self.slope_gain * (slopes * context[:, :count]).sum(1, keepdim=True)
        of_place, common, own = (
            (-each.clamp(-limit, limit)).exp() for each in (trend[..., :1].mT, log_scale, log_scales)
        )
        residual = ((table.low + table.high)[:, None] / 2 - mean.mT) * of_place - shift
        half_width = (table.high - table.low + self.narrowest)[:, None] / 2 * of_place
        return Logistics(logits.log_softmax(1), (residual * common - offsets) * own, half_width * common * own)

    def _network(self, own: Tensor, context: Tensor) -> Tensor:
        """The context is multiplied apart, as no gradient need flow back to it."""
        of_own, of_context = self.layers[0].split([own.shape[1], context.shape[1]], 2)
        units = torch.baddbmm(torch.bmm(of_own, own), of_context, context)
        for layer in self.layers[1:]:
            units = torch.baddbmm(layer[..., :1], layer[..., 1:], silu(units))
        return units
