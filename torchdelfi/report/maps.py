"""The maps of an observation, drawn as maps."""

import numpy as np
from matplotlib.figure import Figure

from torchdelfi.compression.compressor import Compressor
from torchdelfi.data import healpix
from torchdelfi.data.dataset import Data
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.field import Field
from torchdelfi.features.sphere import Spherical
from torchdelfi.report.plots import new_figure, plain

_MOST_PANELS, _COLUMNS = 12, 3
_HEIGHT = 300  # pixels of a picture of the sphere
_SATURATED = 0.01  # the share of the pixels at each end of the colours


def mollweide(pixels: np.ndarray) -> np.ma.MaskedArray:
    """A picture of a map in RING order: north is up, and longitude rises to the left from zero in the middle."""
    y, x = np.meshgrid(np.linspace(1, -1, _HEIGHT + 2)[1:-1], np.linspace(1, -1, 2 * _HEIGHT), indexing="ij")
    angle = np.arcsin(y)
    colatitude, longitude = np.arccos((2 * angle + np.sin(2 * angle)) / np.pi), np.pi * x / np.cos(angle)
    base = healpix.ducc().healpix.Healpix_Base(healpix.nside_of(len(pixels)), healpix.RING)
    places = base.ang2pix(np.stack([colatitude, longitude % (2 * np.pi)], -1))
    return np.ma.masked_where(abs(longitude) > np.pi, pixels[places])


def observed_maps(compressor: Compressor, data: Data) -> Figure | None:
    """A panel for each channel of each part that is read as a map of two axes or on the sphere, if any is."""
    data, panels = data[:1] if compressor.known is None else compressor.known.seen(data[:1]), {}
    for reading in compressor.features.readings if isinstance(compressor.features, ByPart) else ():
        reader, name = reading.reader, data.layout.parts[reading.places[0]].name
        if isinstance(reader, Spherical) or (isinstance(reader, Field) and len(reader.axes) == 2):
            channels = reader.pictures(data.parts[reading.places[0]][0])
            for place, channel in enumerate(channels[:_MOST_PANELS]):
                title = ", ".join([str(name)] * (name is not None) + [f"channel {place}"] * (len(channels) > 1))
                panels[title] = mollweide(channel) if isinstance(reader, Spherical) else np.ma.array(channel[::-1])
    if not (shown := list(panels.items())[:_MOST_PANELS]):
        return None
    columns = min(len(shown), _COLUMNS if len(shown) != 4 else 2)
    rows, width = -(-len(shown) // columns), min(5.0, 9 / columns)
    shape = max(min(1.5, picture.shape[0] / picture.shape[1]) for _, picture in shown)
    figure = new_figure(width * columns, rows * (0.8 * width * shape + 0.45))
    for place, (title, picture) in enumerate(shown):
        axes, values = figure.add_subplot(rows, columns, place + 1), picture.compressed()
        seen = values[np.isfinite(values)]
        low, high = np.quantile(seen, [_SATURATED, 1 - _SATURATED]) if len(seen) else (0, 1)
        axes.imshow(np.ma.array(np.full(picture.shape, 0.75), mask=picture.mask), cmap="gray", vmin=0, vmax=1)
        figure.colorbar(axes.imshow(picture, cmap="cividis", vmin=low, vmax=high), shrink=0.8).ax.tick_params(
            labelsize=8
        )
        axes.set_title(plain(title), fontsize=10)
        axes.set_axis_off()
    return figure
