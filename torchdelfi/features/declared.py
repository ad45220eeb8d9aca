"""The kinds of data that a user may declare for a part: a map on a grid, a map on the sphere, or a catalogue."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.data import healpix
from torchdelfi.data.labels import Labels, places
from torchdelfi.data.layout import Part

SHORTEST_SIDE = 8  # the shortest spatial axis; a shorter one is taken to run over channels


@dataclass(frozen=True)
class Map:
    """A declaration that data are values on a regular grid. Pass it as `compressor=`, or for one part in a dict.

    Args:
        axes: how many axes are space or time: 1 for a series, 2 for a map, 3 for a cube. They are the last ones, as
            in (channels, height, width), unless the last is short, as in (height, width, 3). A tuple lists them.

    Examples:
        >>> compressor = {"shear": Map(axes=2), "light_curve": Map(axes=1)}
    """

    axes: int | tuple[int, ...] = 2

    def __post_init__(self) -> None:
        if isinstance(self.axes, list | tuple):
            object.__setattr__(self, "axes", tuple(limits.count(axis, "an axis", -32, 32) for axis in self.axes))
        else:
            object.__setattr__(self, "axes", limits.count(self.axes, "the number of a map's axes", 1, 32))

    def spatial_axes(self, part: Part) -> tuple[int, ...]:
        """Return the axes of `part` that are space or time. Raise an `InputError` if its shape does not fit."""
        count = len(part.shape)
        if isinstance(self.axes, tuple):
            axes = sorted({axis % count for axis in self.axes if -count <= axis < count})
        else:
            channels_last = count > self.axes and part.shape[-1] < min(SHORTEST_SIDE, part.shape[0])
            axes = list(range(count - channels_last))[-self.axes :]
        wanted = len(self.axes) if isinstance(self.axes, tuple) else self.axes
        if part.varies or not 0 < len(axes) == wanted or min(part.shape[axis] for axis in axes) < 2:
            raise InputError(f"{self} does not fit data of shape {part.shape_text()}")
        return tuple(axes)


@dataclass(frozen=True)
class Sphere:
    """A declaration that data are HEALPix maps. Pass it as `compressor=`, or for one part in a dict.

    The longest axis has the 12 nside² pixels, and any others are channels, such as tomographic bins. Pixels that are
    NaN, UNSEEN or zero in every simulation are a mask. It needs the extra `sphere`.

    Args:
        spin: 0, or 2 for shear and polarisation, which then have shape (2, pixels) or (bins, 2, pixels), are complex,
            or are T, Q and U. By default it is inferred from the first simulations.
        nest: whether the simulations' pixels are in NESTED order, and not RING. By default it is inferred from their
            smoothness. A FITS file is put into that order by its header, and is refused if the order is not known.

    Examples:
        >>> compressor = {"shear": Sphere(spin=2, nest=False), "galaxies": Sphere()}
    """

    spin: int | None = None
    nest: bool | None = None

    def __post_init__(self) -> None:
        if self.spin not in (None, 0, 2) or self.nest not in (None, True, False):
            raise InputError(f"a sphere's spin must be 0 or 2, and nest True or False; got {self}")

    def ordering_of(self, part: Part) -> str | None:
        """Return the declared pixel ordering, or None. Raise an `InputError` if `part` cannot be such a map."""
        nside = None if part.varies else healpix.nside_of(max(part.shape, default=0))
        if nside is None or (self.nest and not healpix.can_nest(nside)):
            rule = ", where nside is a power of two" * bool(self.nest)
            raise InputError(f"{self} needs an axis of 12 nside² pixels{rule}; got shape {part.shape_text()}")
        return None if self.nest is None else healpix.NESTED if self.nest else healpix.RING


@dataclass(frozen=True)
class Catalogue:
    """A declaration that data are objects in no particular order. Pass it as `compressor=`, or for one part in a dict.

    The data have shape (objects,) or (objects, columns), or are a table. The number of objects may vary.

    Args:
        positions: the names or numbers of the columns whose clustering is read: two or three Cartesian ones, or right
            ascension and declination, in degrees or radians, and perhaps a redshift or a distance. By default those
            in which the objects cluster.
        box: the side of a periodic box, or one for each axis. By default the range of the first simulations.
        weights: the column of the objects' weights; by default one that is named `weight` or `w`.

    Examples:
        >>> compressor = {"clusters": Catalogue(), "galaxies": Catalogue(positions=["x", "y", "z"], box=500)}
    """

    positions: Sequence[str | int] | None = None
    box: float | Sequence[float] | None = None
    weights: str | int | None = None

    def __post_init__(self) -> None:
        if self.positions is not None:
            named = tuple(self.positions) if isinstance(self.positions, list | tuple | range) else ()
            if len(set(named)) not in (2, 3) or len(set(named)) < len(named):
                raise InputError(f"positions must list two or three different columns, got {self.positions!r}")
            object.__setattr__(self, "positions", named)
        if self.box is not None and self.positions is None:
            raise InputError("a box needs positions, the columns that lie in it")
        if self.box is not None and len(self.lengths or ()) != len(self.positions or ()):
            raise InputError(f"box must be a positive length, or one for each of the positions; got {self.box!r}")

    @property
    def lengths(self) -> list[float] | None:
        """Return the side of the box along each position axis, None if there is no box, or none if one is invalid."""
        if self.box is None:
            return None
        sides = list(self.box) if np.iterable(self.box) else [self.box] * len(self.positions or ())
        is_sound = all(isinstance(side, Real) and 0 < float(side) < math.inf for side in sides)
        return list(map(float, sides)) if is_sound else []

    def columns_in(self, names: Labels | None, width: int) -> tuple[tuple[int, ...], int | None]:
        """Return the indices of the declared position columns, and of the weight column or None.

        Args:
            names: of the catalogue's columns, if it has any.
            width: the number of its columns.
        """

        def place(column: str | int) -> int:
            if isinstance(column, Integral) and -width <= int(column) < width:
                return int(column) % width
            if names is None or isinstance(column, Integral):
                raise InputError(
                    f"the catalogue has {width} column(s){' without names' * (not names)}, so none is {column!r}"
                )
            return places(names, [column], "the catalogue")[0]

        return tuple(map(place, self.positions or ())), None if self.weights is None else place(self.weights)


Kind = Map | Sphere | Catalogue
