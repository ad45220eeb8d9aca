"""The tables and matrices that supernova releases are made of."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.io.archives import check_zip
from torchdelfi.io.extras import imported
from torchdelfi.io.text import number, read_lines, read_text
from torchdelfi.io.unpacking import reading


def read_columns(path: Path, wanted: Sequence[str], optional: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Named columns of a whitespace, CSV or SNANA table, whose header may sit behind `#`."""
    header: list[str] = []
    rows: list[list[float]] = []
    width = None
    for line, text in read_lines(path):
        fields = text.lstrip("#").replace('"', "").replace(",", " ").lower().split()
        fields = fields[1:] if fields[:1] in (["varnames:"], ["sn:"]) else fields
        if not header and {name.lower() for name in wanted} <= set(fields):
            header, names = fields, [*wanted, *(name for name in optional if name.lower() in fields)]
            places = [header.index(name.lower()) for name in names]
        elif header and not text.startswith("#"):
            width = width or len(fields)
            # Union3's header has one name more than its rows have values.
            if len(fields) != width or width not in (len(header), len(header) - 1) or width <= max(places):
                raise InputError(f"{path}, line {line}: {len(fields)} values under a header of {len(header)} names")
            values = [number(fields[place]) for place in places]
            rows.append([math.nan if value is None else value for value in values])
            if not np.isfinite(rows[-1]).all():
                raise InputError(f"{path}, line {line}: {names[np.isfinite(rows[-1]).argmin()]} is not a finite number")
    if not rows:
        raise InputError(f"{path} has no table with the columns {', '.join(wanted)}")
    return dict(zip(names, np.array(rows).T, strict=True))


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
    if not np.isfinite(covariance).all() or np.abs(covariance - covariance.T).max() > 1e-3 * np.abs(covariance).max():
        raise InputError(f"{path} does not give a finite, symmetric covariance")
    symmetric = (covariance + covariance.T) / 2
    try:
        np.linalg.cholesky(symmetric)
    except np.linalg.LinAlgError:
        raise InputError(f"{path} does not give a positive definite covariance") from None
    return symmetric
