"""The conditional density of one element, given the parameters and its context of earlier elements.

It is a mixture of logistics, integrated over the interval of a discrete value (as in PixelCNN++: Salimans et al. 2017).
A network gives the mixture, and the coefficients of a linear prediction from the context. Logistic tails bound the
influence of an outlier.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, silu

from torchdelfi.core.state import storable
from torchdelfi.features.elements import Elements, ElementTable


@dataclass(frozen=True, eq=False)
class Logistics:
    """A mixture of logistic distributions for each element, expressed relative to the element's value.

    Attributes:
        log_weights: the log mixture weights, of shape (members, components, elements) like the other fields.
        distance: the value minus each component's centre, in units of that component's scale.
        half_width: half the width of the value's interval, in the same units.
    """

    log_weights: Tensor
    distance: Tensor
    half_width: Tensor

    def log_prob(self) -> Tensor:
        """Return the log-probability (members, elements) of each interval, accurately however narrow it is."""
        ends = logsigmoid(self.half_width + self.distance) + logsigmoid(self.half_width - self.distance)
        return (self.log_weights + ends + (-(-2 * self.half_width).expm1()).log()).logsumexp(1)

    def cdf(self) -> Tensor:
        """Return the distribution function at the midpoint of each interval, of shape (members, elements)."""
        return (self.log_weights.exp() * self.distance.sigmoid()).sum(1)


@storable("element_density")
@dataclass(frozen=True, eq=False)
class ElementDensity:
    """An ensemble of mixture density networks for the elements, with one member for each cross-fitting fold.

    Attributes:
        elements: extracts the elements and their contexts from rows of features.
        scored: a mask of the channels that depend on the parameters. The others serve only as context.
        trend: of shape (members, places, 2 + parameters): the log-scale at each place, then the intercept and the
            slopes of its mean.
        embedding: a learned vector for each place, of shape (members, places, any).
        layers: the weights, each of shape (members, outputs, 1 + inputs), with the bias first.
        slope_gain: scales the coefficients of the context, which are many and so should be learned more slowly.
        narrowest: the width of the interval given to a continuous value, in normal scores.
        log_scale_limit: bounds the log-scales, to avoid overflow in single precision.
    """

    elements: Elements
    scored: Tensor
    trend: Tensor
    embedding: Tensor
    layers: tuple[Tensor, ...]
    slope_gain: float = 0.2
    narrowest: float = 1e-4
    log_scale_limit: float = 8.0

    def member(self, number: int) -> "ElementDensity":
        """Return an ensemble that holds only the member that was fitted without fold `number`."""
        one = slice(number, number + 1)
        layers = tuple(layer[one] for layer in self.layers)
        return replace(self, trend=self.trend[one], embedding=self.embedding[one], layers=layers)

    def table(self, rows: Tensor) -> ElementTable:
        """Return the elements of the scored channels, from rows of shape (simulations, features)."""
        table = self.elements(rows)
        return table if self.scored.all() else table[self.scored[table.channel]]

    def __call__(self, table: ElementTable, points: Tensor) -> Logistics:
        """Return each element's mixture. The leading axes of `table` and `points` are (members, elements)."""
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
        """Evaluate the network. The context is multiplied separately, as it needs no gradient."""
        of_own, of_context = self.layers[0].split([own.shape[1], context.shape[1]], 2)
        units = torch.baddbmm(torch.bmm(of_own, own), of_context, context)
        for layer in self.layers[1:]:
            units = torch.baddbmm(layer[..., :1], layer[..., 1:], silu(units))
        return units
