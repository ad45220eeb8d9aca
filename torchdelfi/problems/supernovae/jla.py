"""The JLA sample of Betoule et al. (2014), with its official covariance or a reconstruction of it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from torchdelfi.problems.supernovae.catalogue import SupernovaCatalogue
from torchdelfi.problems.supernovae.files import checked, read_columns, read_matrix

ALPHA, BETA = 0.1257, 2.644  # the covariance is fixed here
MATRICES = {
    "v0": 1.0,
    "va": ALPHA**2,
    "vb": BETA**2,
    "v0a": 2 * ALPHA,
    "v0b": -2 * BETA,
    "vab": -2 * ALPHA * BETA,
}
_DATA = Path(__file__).parent / "data"
_COLUMNS = ("zcmb", "mb", "dmb", "x1", "dx1", "color", "dcolor", "3rdvar", "cov_m_s", "cov_m_c", "cov_s_c")
_RELEASE_FIT = 0.141, 3.101  # the alpha and beta at which the binned covariance was made
_MASS_STEP_VARIANCE = 0.023**2 - 0.012**2  # total less statistical, from Table 10 of Betoule et al.
_CAVEAT = "The JLA covariance is a reconstruction from the published binned one, not the official six matrices."

Columns = Mapping[str, np.ndarray]


def variances(table: Columns, alpha: float, beta: float) -> np.ndarray:
    """Each supernova's own variance of m + alpha x1 − beta color."""
    squares = table["dmb"] ** 2 + (alpha * table["dx1"]) ** 2 + (beta * table["dcolor"]) ** 2
    return squares + 2 * (alpha * table["cov_m_s"] - beta * table["cov_m_c"] - alpha * beta * table["cov_s_c"])


def _light_curves(table: Columns) -> np.ndarray:
    return np.column_stack([-table["x1"], table["color"], table["3rdvar"] > 10])


def _catalogue(table: Columns, covariance: np.ndarray, caveat: str | None) -> SupernovaCatalogue:
    return SupernovaCatalogue(
        table["zcmb"], table["zcmb"], table["mb"], covariance, -19.05, _light_curves(table), caveat
    )


def official(path: Path, matrices: Mapping[str, Path]) -> SupernovaCatalogue:
    table = read_columns(path, _COLUMNS)
    systematics = sum(weight * read_matrix(matrices[name], len(table["mb"])) for name, weight in MATRICES.items())
    return _catalogue(table, checked(np.diag(variances(table, ALPHA, BETA)) + systematics, path.parent), None)


def bundled() -> SupernovaCatalogue:
    """The systematic part of the binned covariance, interpolated back to the supernovae."""
    table = read_columns(_DATA / "jla_lcparams.txt", _COLUMNS)
    nodes = np.log(read_columns(_DATA / "jla_mub.txt", ("z", "mu"))["z"])
    count = len(nodes)
    interpolation = np.column_stack([np.interp(np.log(table["zcmb"]), nodes, unit) for unit in np.eye(count)])
    design = np.hstack([interpolation, _light_curves(table)])
    statistical = np.linalg.inv(design.T / variances(table, *_RELEASE_FIT) @ design)[:count, :count]
    values, vectors = np.linalg.eigh(read_matrix(_DATA / "jla_mub_covmatrix.dat", count) - statistical)
    modes = np.column_stack(
        [interpolation @ vectors * np.sqrt(values.clip(0)), design[:, -1] * _MASS_STEP_VARIANCE**0.5]
    )
    return _catalogue(table, np.diag(variances(table, ALPHA, BETA)) + modes @ modes.T, _CAVEAT)
