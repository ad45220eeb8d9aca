"""FITS files: images, tables and HEALPix maps."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from torchdelfi.core import limits
from torchdelfi.core.errors import InputError
from torchdelfi.data import healpix, stokes
from torchdelfi.data.form import Form
from torchdelfi.data.units import known_units
from torchdelfi.io.extras import from_astropy, imported, with_sacc
from torchdelfi.io.table import Archive, Table, from_array, from_columns
from torchdelfi.io.unpacking import check_shape

_ORDERINGS = {"RING": healpix.RING, "NESTED": healpix.NESTED, "NEST": healpix.NESTED}
_FRAMES = {
    **dict.fromkeys(("G", "GAL", "GALACTIC"), "Galactic"),
    **dict.fromkeys(("C", "Q", "CEL", "EQU", "CELESTIAL", "EQUATORIAL", "ICRS", "FK5", "J2000"), "equatorial"),
    **dict.fromkeys(("E", "ECL", "ECLIPTIC"), "ecliptic"),
}
_INHERITED = ("COORDSYS", "POLCCONV", "BAD_DATA")  # which hold for every extension if the primary header has them
_SINGLE_PRECISION = 1e-6  # a header has BAD_DATA in decimals, and the data may have it in four bytes


def read_fits(path: Path, content: BinaryIO | None, stack: ExitStack) -> Archive:
    """Each extension that has data, under its name, or else as HDU1, HDU2, ..."""
    fits = imported("astropy.io.fits", path)
    extensions = stack.enter_context(fits.open(content or stack.enter_context(path.open("rb")), memmap=False))
    packed = None if content else path.stat().st_size

    def read(extension: Any) -> Table:
        header = {key: extensions[0].header[key] for key in _INHERITED if key in extensions[0].header}
        header |= extension.header
        if extension.is_image:
            check_shape(path, extension.shape, packed)
            return _image(path, extension.data, extension.name, header)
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
        form = _form(path, header, [(column.name, column.unit) for column in extension.columns])
        if _is_healpix(header, table[table.colnames[0]].size):
            return _healpix(path, table, header, form)
        plain = from_astropy(path, table)
        return replace(plain, form=Form(frame=form.frame, units=form.units))

    names = [extension.name for extension in extensions]
    archive: Archive = {
        name if name and names.count(name) == 1 else f"HDU{place}": partial(read, extension)
        for place, (name, extension) in enumerate(zip(names, extensions, strict=True))
        if (extension.shape if extension.is_image else extension.header.get("TFIELDS"))
    }
    types = [each.header.get("SACCNAME") for each in extensions if each.header.get("SACCTYPE") == "data"]
    return with_sacc(path, archive, "fits", types) if types else archive


def _word(header: dict[str, Any], key: str) -> str:
    return str(header.get(key) or "").strip().upper()


def _form(path: Path, header: dict[str, Any], units: list[tuple[str, Any]]) -> Form:
    """Return the frame, the polarisation convention and the units that a header states."""
    if (polarisation := _word(header, "POLCCONV")) not in ("", "UNKNOWN", stokes.COSMO, stokes.IAU):
        raise InputError(f"{path} has POLCCONV = {polarisation!r}; it must be COSMO or IAU")
    return Form(
        frame=_FRAMES.get(_word(header, "COORDSYS"), ""),
        polarisation="" if polarisation == "UNKNOWN" else polarisation,
        odd_columns=stokes.odd_columns([name for name, _ in units]),
        units=known_units(units),
    )


def _is_healpix(header: dict[str, Any], length: int) -> bool:
    is_ordered = _word(header, "ORDERING") in _ORDERINGS and healpix.nside_of(length) is not None
    return is_ordered or _word(header, "PIXTYPE") == "HEALPIX" or {"NSIDE", "ORDERING"} <= set(header)


def _as_map(path: Path, header: dict[str, Any], form: Form, lengths: set[int]) -> Form:
    """Return the form of a HEALPix map, once the lengths of its channels are seen to fit the header."""
    if (ordering := _ORDERINGS.get(_word(header, "ORDERING"))) is None:
        raise InputError(
            f"{path} is a HEALPix map whose ORDERING is {_word(header, 'ORDERING')!r}; it must be RING or NESTED"
        )
    nside = healpix.nside_of(max(lengths)) if len(lengths) == 1 else None
    is_stated = nside is not None and (_pixel_count(header) or max(lengths)) == max(lengths)
    if not is_stated or (ordering == healpix.NESTED and not healpix.can_nest(nside or 0)):
        raise InputError(f"{path} is a HEALPix map, but its number of pixels does not fit its NSIDE and its ORDERING")
    return replace(form, ordering=ordering, polarisation=form.polarisation or stokes.UNSTATED)


def _pixel_count(header: dict[str, Any]) -> int | None:
    return 12 * header["NSIDE"] ** 2 if isinstance(header.get("NSIDE"), int) else None


def _without_bad_data(path: Path, values: np.ndarray, header: dict[str, Any], marker: float) -> np.ndarray:
    """Return the values with `marker` where they equal the header's BAD_DATA."""
    if not _word(header, "BAD_DATA") and header.get("BAD_DATA") != 0:
        return values
    try:
        bad = float(header["BAD_DATA"])
    except ValueError:
        raise InputError(f"{path} has BAD_DATA = {header['BAD_DATA']!r}, which is no number") from None
    is_bad = values.dtype.kind in "iuf" and np.isclose(values, bad, rtol=_SINGLE_PRECISION, atol=0)
    return np.where(is_bad, marker, values) if np.any(is_bad) else values


def _image(path: Path, values: np.ndarray, name: str, header: dict[str, Any]) -> Table:
    """Read an image, which is a HEALPix map if its header says so."""
    form = _form(path, header, [(name, header.get("BUNIT"))])
    lengths = [side for side in values.shape if healpix.nside_of(side)]
    if not _is_healpix(header, max(lengths, default=0)) or "CTYPE1" in header and not lengths:
        return replace(from_array(path, _without_bad_data(path, values, header, np.nan)), form=form)
    size = _pixel_count(header) or max(lengths or values.shape)
    if size not in values.shape and values.size % size == 0:  # packed in rows, as of 1,024 pixels
        values = values.reshape(-1, size)
    form = _as_map(path, header, form, {size if size in values.shape else values.size})
    return replace(from_array(path, _without_bad_data(path, values.squeeze(), header, healpix.UNSEEN)), form=form)


def _healpix(path: Path, table: Any, header: dict[str, Any], form: Form) -> Table:
    """Return a row for each pixel of the whole sphere, however the file packs them, and whichever of them it lists."""
    columns = [
        (name, np.ma.filled(table[name], healpix.UNSEEN if table[name].dtype.kind == "f" else 0))
        for name in table.colnames
    ]
    columns = [(name, np.asarray(values).ravel()) for name, values in columns]
    size = _pixel_count(header) or len(columns[0][1])
    if _word(header, "INDXSCHM") == "EXPLICIT" or columns[0][0].upper() == "PIXEL":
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
    columns = [(name, _without_bad_data(path, values, header, healpix.UNSEEN)) for name, values in columns]
    form = replace(form, odd_columns=stokes.odd_columns([name for name, _ in columns]))
    return replace(from_columns(path, columns), form=_as_map(path, header, form, {len(each) for _, each in columns}))
