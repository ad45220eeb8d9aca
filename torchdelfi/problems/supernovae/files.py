"""The tables and matrices that supernova releases are made of."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.io import delimited
from torchdelfi.io.archives import check_zip
from torchdelfi.io.extras import imported
from torchdelfi.io.text import read_text
from torchdelfi.io.unpacking import reading

_SNANA_KEYS = re.compile(r"^[ \t]*(VARNAMES|SN):[ \t]*", re.MULTILINE | re.IGNORECASE)
_ASYMMETRY = 1e-3  # of the largest entry, which rounding does not explain


def read_columns(path: Path, wanted: Sequence[str], optional: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Read named columns of a text table, which may have SNANA's keys before its lines."""
    text = _SNANA_KEYS.sub("", read_text(path)).rstrip()
    first, _, rows = text.partition("\n")
    if first.startswith("#name ") and len(first.split()) == len(rows.rpartition("\n")[2].split()) + 1:
        text = f"{first.rsplit(maxsplit=1)[0]}\n{rows}"  # Union3's header has one name more than its rows have values
    table = delimited.parse(path, text, wanted).without_spacers()
    header = [str(name).lower() for name in table.columns or ()]
    if not {name.lower() for name in wanted} <= set(header):
        raise InputError(f"{path} has no table with the columns {', '.join(wanted)}")
    names = [*wanted, *(name for name in optional if name.lower() in header)]
    places = [header.index(name.lower()) for name in names]
    values = table.with_columns(places).numbers()
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        raise InputError(f"{path}, row {row + 1}: {names[column]} is not a finite number")
    return dict(zip(names, values.T.copy(), strict=True))


def read_matrix(path: Path, size: int) -> np.ndarray:
    """A square matrix as text: its size, then its entries."""
    lines = (line for line in read_text(path).splitlines() if not line.lstrip().startswith("#"))
    try:
        values = np.fromiter((field for line in lines for field in line.split()), float)
    except ValueError as error:
        raise InputError(f"{path} is not a matrix of numbers ({str(error)[:80]})") from None
    if len(values) != 1 + size * size or values[0] != size:
        start = f", the first being {values[0]:g}" if len(values) else ""
        raise InputError(
            f"{path} does not match the table of {size} supernovae: expected that size and then {size * size:,} "
            f"entries, got {len(values):,} numbers{start}"
        )
    return values[1:].reshape(size, size)


def read_packed_inverse(path: Path, size: int) -> np.ndarray:
    """The covariance from an .npz whose `cov` is the upper triangle of its inverse."""
    with reading(path), np.load(path, allow_pickle=False) as archive:
        check_zip(path, archive.zip)
        packed = np.asarray(archive["cov"], float)
    if packed.shape != (size * (size + 1) // 2,):
        raise InputError(f"{path} does not match the table of {size} supernovae: it has {packed.size:,} entries")
    precision = np.zeros((size, size))
    precision[np.triu_indices(size)] = packed
    return np.linalg.inv(checked(precision + np.triu(precision, 1).T, path))


def read_image(path: Path) -> np.ndarray:
    """A finite square FITS image."""
    fits = imported("astropy.io.fits", path)
    with reading(path), fits.open(path, memmap=False) as parts:
        image = np.array(parts[0].data, float)
    if image.ndim != 2 or image.shape[0] != image.shape[1] or len(image) < 2 or not np.isfinite(image).all():
        raise InputError(f"{path} must hold a finite square image, got shape {image.shape}")
    return image


def checked(covariance: np.ndarray, path: Path) -> np.ndarray:
    """Symmetrised, as releases round their entries, and refused unless it is a covariance."""
    if (
        not np.isfinite(covariance).all()
        or np.abs(covariance - covariance.T).max() > _ASYMMETRY * np.abs(covariance).max()
    ):
        raise InputError(f"{path} does not give a finite, symmetric covariance")
    symmetric = (covariance + covariance.T) / 2
    try:
        np.linalg.cholesky(symmetric)
    except np.linalg.LinAlgError:
        raise InputError(f"{path} does not give a positive definite covariance") from None
    return symmetric
