"""Recognising and reading each sample's files, as its team publishes them and as CobayaSampler/sn_data has them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from torchdelfi.core.errors import InputError
from torchdelfi.core.names import SUPERNOVAE
from torchdelfi.io.text import read_text
from torchdelfi.problems.supernovae import jla
from torchdelfi.problems.supernovae.catalogue import SupernovaCatalogue
from torchdelfi.problems.supernovae.files import checked, read_columns, read_image, read_matrix, read_packed_inverse

_DEPTH = 4  # levels of folders, as deep as the releases keep their tables
_NEAREST = 0.01  # below this redshift, peculiar velocities dominate Pantheon+
_JLA_KEYS = {"v0": "mag", "va": "stretch", "vb": "colour", "v0a": "mag_stretch", "v0b": "mag_colour"}
_JLA_KEYS["vab"] = "stretch_colour"


def _matching(files: Sequence[Path], patterns: Sequence[str]) -> list[Path]:
    """The files that match the first pattern that any does."""
    matches = ([file for file in files if fnmatchcase(file.name.lower(), pattern.lower())] for pattern in patterns)
    return next(filter(None, matches), [])


def _beside(table: Path, *patterns: str) -> Path:
    if found := _matching(sorted(table.parent.iterdir()), patterns):
        return found[0]
    raise InputError(f"{table.parent} has {table.name} but lacks {patterns[0].lstrip('*')}")


def _jla(table: Path) -> SupernovaCatalogue:
    names = {key: f"jla_{key}_covmatrix.dat" for key in jla.MATRICES}
    if (dataset := table.parent / "jla.dataset").is_file():
        lines = (line.partition("=") for line in read_text(dataset).splitlines())
        settings = {key.strip(): value.strip() for key, _, value in lines}
        names = {key: Path(settings.get(f"{_JLA_KEYS[key]}_covmat_file", name)).name for key, name in names.items()}
    return jla.official(table, {key: _beside(table, name) for key, name in names.items()})


def _pantheon_plus(table: Path) -> SupernovaCatalogue:
    columns, matrix = read_columns(table, ("zHD", "zHEL", "m_b_corr")), _beside(table, "Pantheon*SH0ES_STAT*SYS.cov*")
    kept = columns["zHD"] > _NEAREST
    if not kept.any():
        raise InputError(f"{table} has no supernova with zHD above {_NEAREST}")
    covariance = checked(read_matrix(matrix, len(kept))[np.ix_(kept, kept)], matrix)
    return SupernovaCatalogue(columns["zHD"][kept], columns["zHEL"][kept], columns["m_b_corr"][kept], covariance, -19.3)


def _des(table: Path) -> SupernovaCatalogue:
    """The text matrix of the first release has the systematics alone."""
    columns = read_columns(table, ("zHD", "zHEL", "MU"), ("MUERR_FINAL",))
    matrix = _beside(table, "*STAT+SYS.npz", "covtot_inv_000.npz", "*STAT+SYS.txt*", "covsys_000.txt*")
    if matrix.suffix.lower() == ".npz":
        covariance = read_packed_inverse(matrix, len(columns["MU"]))
    elif "MUERR_FINAL" in columns:
        covariance = read_matrix(matrix, len(columns["MU"])) + np.diag(columns["MUERR_FINAL"] ** 2)
    else:
        raise InputError(f"{table} lacks the column MUERR_FINAL, which goes with {matrix.name}")
    return SupernovaCatalogue(columns["zHD"], columns["zHEL"], columns["MU"], checked(covariance, matrix))


def _union3(table: Path) -> SupernovaCatalogue:
    """The FITS image has the redshifts in its first row, the moduli in its first column, and an inverse covariance."""
    if table.suffix.lower() == ".fits":
        image = read_image(table)
        return SupernovaCatalogue(
            image[0, 1:], image[0, 1:], image[1:, 0], np.linalg.inv(checked(image[1:, 1:], table))
        )
    columns, matrix = read_columns(table, ("zcmb", "zhel", "mb")), _beside(table, "*mag_covmat.txt")
    covariance = checked(read_matrix(matrix, len(columns["mb"])), matrix)
    return SupernovaCatalogue(columns["zcmb"], columns["zhel"], columns["mb"], covariance)


@dataclass(frozen=True)
class Release:
    title: str
    tables: tuple[str, ...]  # patterns for the name of its table, the preferred one first
    read: Callable[[Path], SupernovaCatalogue]
    source: str


_ALL = (
    Release("JLA", ("jla_lcparams.txt",), _jla, "supernovae.in2p3.fr/sdss_snls_jla"),
    Release("Pantheon+", ("Pantheon*SH0ES.dat",), _pantheon_plus, "github.com/PantheonPlusSH0ES/DataRelease"),
    Release("DES 5-year", ("DES*_HD.csv",), _des, "github.com/des-science/DES-SN5YR"),
    Release("Union3", ("*lcparam_full.txt", "mu_mat_union3_*.fits"), _union3, "github.com/rubind/union3_release"),
)
RELEASES = dict(zip(SUPERNOVAE, _ALL, strict=True))


def read_catalogue(name: str, folder: Path | None) -> SupernovaCatalogue:
    """A sample from its release, found in `folder` or a few levels below. Only JLA is bundled."""
    release = RELEASES[name]
    if folder is None and name == "jla":
        return jla.bundled()
    try:
        if folder is None:
            raise InputError(f"{release.title} is not bundled; name its folder with --data")
        table = _find(release, folder)
        catalogue = release.read(table)
        if min(catalogue.z.min(), catalogue.z_observed.min()) <= 0 or catalogue.z.max() > 20:
            raise InputError(f"{table} has a redshift that is not between 0 and 20")
    except InputError as error:
        raise InputError(f"{error}. It is published at {release.source} and github.com/CobayaSampler/sn_data") from None
    return catalogue


def _find(release: Release, folder: Path) -> Path:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    others: set[str] = set()
    for depth in range(_DEPTH):
        files = sorted(folder.glob("*/" * depth + "*"))
        found = {candidate: _matching(files, candidate.tables) for candidate in RELEASES.values()}
        tables = found[release]
        if len(tables) > 1:
            raise InputError(
                f"{folder} has several {release.title} tables ({tables[0]}, {tables[1]}); name one's folder"
            )
        if tables:
            return tables[0]
        others |= {other.title for other, matches in found.items() if matches}
    hint = f", but holds {' and '.join(sorted(others))}" if others else ""
    raise InputError(f"{folder} has no {release.title} table {' or '.join(release.tables)}{hint}")
