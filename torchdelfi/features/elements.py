"""The autoregressive representation of a part: a sequence of elements, each with a context of earlier ones.

The order runs over the sites, row by row, and at each site over the channels. By the chain rule, the likelihood is the
product of each element's density given all earlier ones. A context summarises those in a few dozen numbers.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from torchdelfi.core.state import storable
from torchdelfi.core.tensors import thinned
from torchdelfi.features.arrangement import Arrangement
from torchdelfi.features.marginals import Marginals
from torchdelfi.stats.moments import z_scores
from torchdelfi.stats.regression import quadratic_features, regress

# The neighbouring values in a context, over all channels, and the fewest neighbouring sites. Moving averages summarise
# the more distant ones.
_NEIGHBOURS, _FEWEST_NEIGHBOURS = 16, 2
_MOST_CHANNELS = 64  # more would swamp the small network that takes a context
_MOST_EXAMINED = 600_000  # elements that are used for the quantiles: those of 150 simulations or more, which suffice


@dataclass(frozen=True, eq=False)
class ElementTable:
    """A table of the elements of some simulations. The leading axes of each field run over the elements.

    Attributes:
        simulation, channel: the indices of each element's simulation and channel.
        place: on a grid, its channel and site as one index; otherwise its channel.
        low, high: the interval of normal scores that its value covers. The two are equal unless the value is discrete.
        context: its conditioning variables, along one more axis. The `Elements.predictors` come first.
    """

    simulation: Tensor
    channel: Tensor
    place: Tensor
    low: Tensor
    high: Tensor
    context: Tensor

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, rows: Tensor) -> "ElementTable":
        """Select elements by a mask, or by indices of any shape."""
        rows = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
        return ElementTable(
            *(each.index_select(0, rows.flatten()).unflatten(0, rows.shape) for each in vars(self).values())
        )

    @classmethod
    def joined(cls, tables: Sequence["ElementTable"]) -> "ElementTable":
        """Concatenate some tables."""
        return cls(*(torch.cat(values) for values in zip(*(vars(table).values() for table in tables), strict=True)))


@storable("elements")
@dataclass(frozen=True, eq=False)
class Elements:
    """A transform from the features of some simulations to the `ElementTable` of one part.

    Attributes:
        arrangement: the positions of the elements among the features.
        marginals: maps their values to normal scores.
        varies: a mask of the elements that are not constant, of shape (channels, sites).
        offsets: the lags from a site back to its neighbours, of shape (any, axes). An unordered catalogue has none.
        usual_gap: the mean time between two events.
        reaches: the ranges, in sites, of the exponential moving averages over all earlier sites.
        events_back: the lags, in events, for which the elapsed time is in an event's context.
    """

    arrangement: Arrangement
    marginals: Marginals
    varies: Tensor
    offsets: Tensor
    usual_gap: float = 1.0
    reaches: tuple[float, ...] = (3.0, 10.0, 40.0)
    events_back: tuple[int, ...] = (2, 3, 4, 6, 9, 14, 22)

    @classmethod
    def of(cls, arrangement: Arrangement, rows: Tensor, points: Tensor) -> "Elements | None":
        """Fit the marginals and order the channels. Return None if no channel varies, or if too many do.

        The known channels come first, and then those that depend least on the parameters, as error bars should.

        Args:
            arrangement: the positions of the part's elements among the features.
            rows: the features, of shape (simulations, features).
            points: the parameters, of shape (simulations, parameters), with a scale near one.
        """
        rows, points = (thinned(each, _MOST_EXAMINED // arrangement.columns.numel() + 1) for each in (rows, points))
        values, filled = arrangement.values(rows)
        varies = (values != values[:1]).any(0) | (not arrangement.is_grid)
        pooled = [channel[filled & seen].sort().values for channel, seen in zip(values.unbind(1), varies, strict=True)]
        kept = [number for number, each in enumerate(pooled) if len(each) and each[0] < each[-1]]
        if not 0 < len(kept) <= _MOST_CHANNELS:
            return None
        keeps_lines = [arrangement.is_grid or 0 < arrangement.known <= number for number in kept]
        marginals = Marginals.of([pooled[number] for number in kept], keeps_lines=keeps_lines)
        is_known = torch.tensor(kept, device=rows.device) < arrangement.known
        dependence = _dependence(marginals(values[:, kept])[0].double(), filled, points)
        order = dependence.masked_fill(is_known, -math.inf).argsort(stable=True)
        channels = [kept[number] for number in order.tolist()]
        time = channels.index(arrangement.time) if arrangement.time in channels else None
        is_ordered = arrangement.is_grid or arrangement.time is not None  # also if the times are evenly spaced
        count = max(_FEWEST_NEIGHBOURS, _NEIGHBOURS // len(channels)) * is_ordered
        return cls(
            replace(arrangement, columns=arrangement.columns[channels], time=time, known=int(is_known.sum())),
            Marginals(marginals.knots[order]),
            varies[channels],
            _nearest_lags(arrangement.columns.shape[1:], count, rows.device),
            1.0 if time is None else float(pooled[channels[time]].abs().mean()),
        )

    @property
    def places(self) -> int:
        """Return the number of values that `ElementTable.place` can take."""
        return self.varies.numel() if self.arrangement.is_grid else len(self.varies)

    @property
    def predictors(self) -> int:
        """Return the number of leading context columns that are earlier values, or moving averages of them."""
        return len(self.varies) * (1 + len(self.offsets) + len(self.reaches) * bool(len(self.offsets)))

    def __call__(self, rows: Tensor) -> ElementTable:
        """Return the elements of feature rows (simulations, features), but for those that are constant or known."""
        values, filled = self.arrangement.values(rows)
        present, (low, high) = filled[:, None] & self.varies, self.marginals(values)
        z = (low + high) / 2 * present
        present[:, : self.arrangement.known] = False
        simulation, channel, site = present.nonzero().T
        channels = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
        context = [z.mT[simulation, site] * (1 - channels).tril()[channel]]
        if len(self.offsets):
            context.append(torch.cat([self._past(z), self._whereabouts(values).float()], 1).mT[simulation, site])
        place = channel * z.shape[2] + site if self.arrangement.is_grid else channel
        context.append(channels[channel, self.arrangement.known :])
        return ElementTable(simulation, channel, place, low[present], high[present], torch.cat(context, 1))

    def _past(self, z: Tensor) -> Tensor:
        """Return each site's earlier neighbours, then moving averages of the earlier values and of their magnitudes.

        `z` has shape (simulations, channels, sites), and the result (simulations, any, sites).
        """
        sides = self.arrangement.columns.shape[1:]
        axes, inside = tuple(range(-len(sides), 0)), tuple(map(slice, (*z.shape[:2], *sides)))
        padded = torch.nn.functional.pad(z.unflatten(2, sides), [end for side in sides[::-1] for end in (0, side)])
        past = [padded.roll(offset, axes)[inside] for offset in self.offsets.tolist()]
        steps = [torch.arange(-side, side, dtype=z.dtype, device=z.device).roll(side) for side in sides]
        lags = torch.stack(torch.meshgrid(*steps, indexing="ij"), -1)
        is_earlier = lags.take_along_dim((lags != 0).int().argmax(-1, keepdim=True), -1)[..., 0] > 0
        kernels = [is_earlier * (-lags.norm(dim=-1) / reach ** (1 / len(sides))).exp() for reach in self.reaches]
        # Halfway between the scaling that suits independent values and that which suits equal ones.
        kernels = [torch.fft.rfftn(kernel / (kernel.sum() * kernel.norm()).sqrt()) for kernel in kernels]
        for each in (padded, padded.abs() - (padded != 0) * math.sqrt(2 / math.pi)):
            spectrum = torch.fft.rfftn(each, dim=axes)
            past += [torch.fft.irfftn(spectrum * kernel, lags.shape[:-1], axes)[inside] for kernel in kernels]
        return torch.cat(past, 1).flatten(2)

    def _whereabouts(self, values: Tensor) -> Tensor:
        """Return each site's coordinates, of shape (simulations, any, sites).

        For events, they are the time that the last few events took, and the time since the first.
        """
        if (time := self.arrangement.time) is None:
            axes = [torch.linspace(-2, 2, side, device=values.device) for side in self.arrangement.columns.shape[1:]]
            return torch.stack(torch.meshgrid(*axes, indexing="ij")).flatten(1).expand(len(values), -1, -1)
        gaps, sites = values[:, time].abs() / self.usual_gap, torch.arange(values.shape[2], device=values.device)
        before = gaps.cumsum(1) - gaps
        spans = [(before - before[:, (sites - back).clamp_min(0)]).abs() / back for back in self.events_back]
        return torch.stack([*((span + 0.01).log() for span in spans), (4 * before / len(sites) - 1).asinh()], 1)


def _dependence(z: Tensor, filled: Tensor, points: Tensor) -> Tensor:
    """Return a measure of how much each channel depends on the parameters.

    It is the leave-one-out R² of a linear regression of the channel's mean or its mean magnitude, whichever is larger.
    """
    weights = filled[:, None] / filled.sum(1).clamp_min(1)[:, None, None]
    moments = z_scores(torch.cat([(z * weights).sum(2), (z.abs() * weights).sum(2)], 1))
    errors = regress(quadratic_features(points, products=False), moments)[1]
    return (moments.var(0) - errors.var(0)).view(2, -1).amax(0)


def _nearest_lags(sides: Sequence[int], count: int, device: torch.device) -> Tensor:
    """Return the `count` shortest lags to sites that come earlier in raster order, of shape (lags, axes)."""
    radius = math.ceil(count ** (1 / len(sides)))
    ranges = [range(-min(radius, side - 1), min(radius, side - 1) + 1) for side in sides]
    offsets = sorted((each for each in product(*ranges) if each > (0,) * len(sides)), key=lambda at: math.hypot(*at))
    return torch.tensor(offsets[:count], dtype=torch.int64, device=device).view(-1, len(sides))
