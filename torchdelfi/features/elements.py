"""A part of the data as a sequence of elements, each with a context of the earlier ones that may predict it.

The order runs over the sites, row by row, and at each site over the channels. By the chain rule, the densities of the
elements given all earlier ones multiply to the likelihood. A context stands for those in a few dozen numbers.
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

_NEIGHBOURS, _FEWEST_NEIGHBOURS = 16, 2  # values in a context over all channels, and sites; averages stand for the rest
_MOST_CHANNELS = 64  # more would swamp the small network that takes a context
_MOST_EXAMINED = 600_000  # elements, which are those of 150 simulations or more, and fix the quantiles well


@dataclass(frozen=True, eq=False)
class ElementTable:
    """Elements of some simulations. The leading axes of each field run over them."""

    simulation: Tensor
    channel: Tensor
    place: Tensor  # on a grid, its channel and site as one number; else its channel
    low: Tensor  # the normal scores at which its value begins and ends, which differ if that is discrete
    high: Tensor
    context: Tensor  # with one more axis, on which the `Elements.predictors` come first

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, rows: Tensor) -> "ElementTable":
        """By a mask, or by their numbers in any shape."""
        rows = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
        return ElementTable(
            *(each.index_select(0, rows.flatten()).unflatten(0, rows.shape) for each in vars(self).values())
        )

    @classmethod
    def joined(cls, tables: Sequence["ElementTable"]) -> "ElementTable":
        return cls(*(torch.cat(values) for values in zip(*(vars(table).values() for table in tables), strict=True)))


@storable("elements")
@dataclass(frozen=True, eq=False)
class Elements:
    """Turns the features of some simulations into a `ElementTable`."""

    arrangement: Arrangement
    marginals: Marginals
    varies: Tensor  # (channels, sites), a mask of the elements that are not constant
    offsets: Tensor  # (any, axes), from a site back to its neighbours; none in a catalogue without order
    usual_gap: float = 1.0  # between two events
    reaches: tuple[float, ...] = (3.0, 10.0, 40.0)  # in sites, of the averages over all earlier ones
    events_back: tuple[int, ...] = (2, 3, 4, 6, 9, 14, 22)  # the time since each of these is in an event's context

    @classmethod
    def of(cls, arrangement: Arrangement, rows: Tensor, points: Tensor) -> "Elements | None":
        """None if nothing varies. Channels that depend least on the parameters come first, as error bars should."""
        rows, points = (thinned(each, _MOST_EXAMINED // arrangement.columns.numel() + 1) for each in (rows, points))
        values, filled = arrangement.values(rows)
        varies = (values != values[:1]).any(0) | (not arrangement.is_grid)
        pooled = [channel[filled & seen].sort().values for channel, seen in zip(values.unbind(1), varies, strict=True)]
        kept = [number for number, each in enumerate(pooled) if len(each) and each[0] < each[-1]]
        if not 0 < len(kept) <= _MOST_CHANNELS:
            return None
        marginals = Marginals.of([pooled[number] for number in kept], keeps_lines=arrangement.is_grid)
        order = _dependence(marginals(values[:, kept])[0].double(), filled, points).argsort()
        channels = [kept[number] for number in order.tolist()]
        time = channels.index(arrangement.time) if arrangement.time in channels else None
        is_ordered = arrangement.is_grid or arrangement.time is not None  # also if the times are evenly spaced
        count = max(_FEWEST_NEIGHBOURS, _NEIGHBOURS // len(channels)) * is_ordered
        return cls(
            replace(arrangement, columns=arrangement.columns[channels], time=time),
            Marginals(marginals.knots[order]),
            varies[channels],
            _earlier(arrangement.columns.shape[1:], count, rows.device),
            1.0 if time is None else float(pooled[channels[time]].abs().mean()),
        )

    @property
    def places(self) -> int:
        return self.varies.numel() if self.arrangement.is_grid else len(self.varies)

    @property
    def predictors(self) -> int:
        """How many columns of a context are earlier values, or averages of them."""
        return len(self.varies) * (1 + len(self.offsets) + len(self.reaches) * bool(len(self.offsets)))

    def __call__(self, rows: Tensor) -> ElementTable:
        values, filled = self.arrangement.values(rows)
        present, (low, high) = filled[:, None] & self.varies, self.marginals(values)
        z, (simulation, channel, site) = (low + high) / 2 * present, present.nonzero().T
        channels = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
        context = [z.mT[simulation, site] * (1 - channels).tril()[channel]]
        if len(self.offsets):
            context.append(torch.cat([self._past(z), self._whereabouts(values).float()], 1).mT[simulation, site])
        place = channel * z.shape[2] + site if self.arrangement.is_grid else channel
        return ElementTable(
            simulation, channel, place, low[present], high[present], torch.cat([*context, channels[channel]], 1)
        )

    def _past(self, z: Tensor) -> Tensor:
        """For each site: its neighbours, then exponential averages of the earlier values, then of their sizes."""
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
        """The coordinates of each site. For events: how long the last few took, and all so far."""
        if (time := self.arrangement.time) is None:
            axes = [torch.linspace(-2, 2, side, device=values.device) for side in self.arrangement.columns.shape[1:]]
            return torch.stack(torch.meshgrid(*axes, indexing="ij")).flatten(1).expand(len(values), -1, -1)
        gaps, sites = values[:, time].abs() / self.usual_gap, torch.arange(values.shape[2], device=values.device)
        before = gaps.cumsum(1) - gaps
        spans = [(before - before[:, (sites - back).clamp_min(0)]).abs() / back for back in self.events_back]
        return torch.stack([*((span + 0.01).log() for span in spans), (4 * before / len(sites) - 1).asinh()], 1)


def _dependence(z: Tensor, filled: Tensor, points: Tensor) -> Tensor:
    """For each channel, the larger share of the variance of its level or its width that the parameters explain."""
    weights = filled[:, None] / filled.sum(1).clamp_min(1)[:, None, None]
    moments = z_scores(torch.cat([(z * weights).sum(2), (z.abs() * weights).sum(2)], 1))
    errors = regress(quadratic_features(points, products=False), moments)[1]
    return (moments.var(0) - errors.var(0)).view(2, -1).amax(0)


def _earlier(sides: Sequence[int], count: int, device: torch.device) -> Tensor:
    """The shortest offsets back to sites that come earlier."""
    radius = math.ceil(count ** (1 / len(sides)))
    ranges = [range(-min(radius, side - 1), min(radius, side - 1) + 1) for side in sides]
    offsets = sorted((each for each in product(*ranges) if each > (0,) * len(sides)), key=lambda at: math.hypot(*at))
    return torch.tensor(offsets[:count], dtype=torch.int64, device=device).view(-1, len(sides))
