"""FITS files: images, tables and HEALPix maps."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.data import healpix
from torchdelfi.data.form import Form
from torchdelfi.io.extras import from_astropy, imported, with_sacc
from torchdelfi.io.table import Archive, Table, from_array, from_columns
from torchdelfi.io.unpacking import check_shape


def read_fits(path: Path, content: BinaryIO | None, stack: ExitStack) -> Archive:
    """Each extension that has data, under its name, or else as HDU1, HDU2, ..."""
    fits = imported("astropy.io.fits", path)
    extensions = stack.enter_context(fits.open(content or stack.enter_context(path.open("rb")), memmap=False))
    packed = None if content else path.stat().st_size

    def read(extension: Any) -> Table:
        if extension.is_image:
            check_shape(path, extension.shape, packed)
            return from_array(path, extension.data)
        check_shape(path, [extension.size // 8], packed)
        # A null stands for a stored value. astropy would seek it among the scaled ones, so it is not told.
        nulls = [(column, column.null) for column in extension.columns if column.null is not None]
        for column, _ in nulls:
            column.null = None
        table = imported("astropy.table", path).Table.read(extension)
        for column, null in nulls:
            column.null = null
            if table[column.name].dtype.kind in "iuf":
                scaled, step = np.array(table[column.name], float), column.bscale or 1
                if (is_null := abs(scaled - (column.bzero or 0) - step * null) < abs(step) / 2).any():
                    is_long = table[column.name].dtype.itemsize == 8  # as floats, long ids would merge
                    masked = np.ma.masked_array(table[column.name], is_null)
                    table[column.name] = masked if is_long else np.where(is_null, np.nan, scaled)
        is_map = str(extension.header.get("PIXTYPE")).upper() == "HEALPIX" or {"NSIDE", "ORDERING"} <= set(
            extension.header
        )
        return _healpix(path, table, extension.header) if is_map else from_astropy(path, table)

    names = [extension.name for extension in extensions]
    archive: Archive = {
        name if name and names.count(name) == 1 else f"HDU{place}": partial(read, extension)
        for place, (name, extension) in enumerate(zip(names, extensions, strict=True))
        if (extension.shape if extension.is_image else extension.header.get("TFIELDS"))
    }
    types = [each.header.get("SACCNAME") for each in extensions if each.header.get("SACCTYPE") == "data"]
    return with_sacc(path, archive, "fits", types) if types else archive


def _healpix(path: Path, table: Any, header: Any) -> Table:
    """A row for each pixel of the whole sphere, however the file packs them, and whichever of them it lists."""
    ordering = str(header.get("ORDERING", "")).strip().upper()
    ordering = healpix.NESTED if ordering == "NEST" else ordering
    if ordering not in (healpix.RING, healpix.NESTED):
        raise InputError(f"{path} is a HEALPix map whose ORDERING is {ordering!r}; it must be RING or NESTED")
    columns = [
        (name, np.ma.filled(table[name], healpix.UNSEEN if table[name].dtype.kind == "f" else 0))
        for name in table.colnames
    ]
    columns = [(name, np.asarray(values).ravel()) for name, values in columns]
    size = 12 * header["NSIDE"] ** 2 if isinstance(header.get("NSIDE"), int) else len(columns[0][1])
    if str(header.get("INDXSCHM")).upper() == "EXPLICIT" or columns[0][0].upper() == "PIXEL":
        pixels = columns.pop(0)[1]
        if (
            size * len(columns) > limits.RAW_VALUES // 8
            or pixels.dtype.kind not in "iu"
            or ((pixels < 0) | (pixels >= size)).any()
        ):
            raise InputError(
                f"{path} lists pixels that do not fit its NSIDE, or its NSIDE is too large for the whole sphere"
            )
        whole = np.full((len(columns), size), healpix.UNSEEN)
        whole[:, pixels] = [values for _, values in columns]
        columns = [(name, values) for (name, _), values in zip(columns, whole, strict=True)]
    nside = healpix.nside_of(size)
    if (
        not nside
        or any(len(values) != size for _, values in columns)
        or (ordering == healpix.NESTED and not healpix.can_nest(nside))
    ):
        raise InputError(f"{path} is a HEALPix map, but its number of pixels does not fit its NSIDE and its ORDERING")
    return replace(from_columns(path, columns), form=Form(ordering=ordering))
