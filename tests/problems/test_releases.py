"""Small catalogues, generated in each release's layout."""

import gzip

import numpy as np
import pytest
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from cases import assert_moments

import torchdelfi as td
from torchdelfi.problems.supernovae.releases import read_catalogue

SIZE = 24
Z = np.geomspace(0.02, 1.5, SIZE)
Z_HEL = Z + 0.001
RNG = np.random.default_rng(0)
MU = 25 + 5 * np.log10((1 + Z_HEL) * FlatLambdaCDM(70, 0.3).comoving_distance(Z).value)
SYSTEMATICS = 0.02**2 * np.exp(-np.abs(np.subtract.outer(Z, Z)))
COVARIANCE = SYSTEMATICS + 0.03**2 * np.eye(SIZE)


def matrix(values):
    return "\n".join([str(len(values)), *map(repr, values.ravel().tolist())]) + "\n"


def table(header, columns, row="{}", separator=" "):
    rows = (row.format(separator.join([f"sn{i}", *map(str, own)])) for i, own in enumerate(zip(*columns, strict=True)))
    return "\n".join([header, *rows]) + "\n"


def pantheon_plus(folder):
    """With one supernova that is too near to keep, and a matrix that is not quite symmetric."""
    padded = np.pad(COVARIANCE, (1, 0)) + np.triu(np.full((SIZE + 1,) * 2, 3e-8))
    padded[0, 0] = 1
    columns = [np.insert(column, 0, 0.005) for column in (Z, Z_HEL, MU - 19.3)]
    (folder / "Pantheon+SH0ES.dat").write_text(table("CID zHD zHEL m_b_corr", columns))
    (folder / "Pantheon+SH0ES_STAT+SYS.cov").write_text(matrix(padded))


def des_snana(folder):
    text = table("# a comment\nVARNAMES: CID zHD zHEL MU", [Z, Z_HEL, MU], "SN: {}")
    (folder / "DES-Dovekie_HD.csv").write_text(text)
    np.savez(folder / "STAT+SYS.npz", nsn=[SIZE], cov=np.linalg.inv(COVARIANCE)[np.triu_indices(SIZE)].astype("f4"))


def des_csv(folder):
    text = table("CID,zHD,zHEL,MU,MUERR_FINAL", [Z, Z_HEL, MU, 0 * Z + 0.03], separator=",")
    (folder / "DES-SN5YR_HD.csv").write_text(text)
    (folder / "STAT+SYS.txt.gz").write_bytes(gzip.compress(matrix(SYSTEMATICS).encode()))


def union3(folder):
    (folder / "lcparam_full.txt").write_text(table("#name zcmb zhel dz mb dmb extra", [Z, Z_HEL, 0 * Z, MU, 0 * Z]))
    (folder / "mag_covmat.txt").write_text(matrix(COVARIANCE))


LAYOUTS = [("pantheon_plus", pantheon_plus), ("des", des_snana), ("des", des_csv), ("union3", union3)]


@pytest.mark.parametrize(("name", "write"), LAYOUTS)
def test_each_layout_is_found_and_read(name, write, tmp_path):
    (folder := tmp_path / "release" / "data").mkdir(parents=True)
    write(folder)
    catalogue = read_catalogue(name, tmp_path)
    np.testing.assert_allclose([catalogue.z, catalogue.z_observed], [Z, Z_HEL])
    np.testing.assert_allclose(catalogue.magnitudes - catalogue.offset, MU)
    np.testing.assert_allclose(catalogue.covariance, COVARIANCE, atol=1e-7)
    problem = td.problem(name, data=tmp_path, cosmology="lcdm")
    assert float(problem.exact(problem.observed).mean[0]) == pytest.approx(0.3, abs=0.005)


@pytest.mark.parametrize(("name", "write"), LAYOUTS)
def test_a_missing_file_is_named_with_its_source(name, write, tmp_path):
    write(tmp_path)
    next(path for path in tmp_path.iterdir() if "STAT" in path.name or "covmat" in path.name).unlink()
    with pytest.raises(td.InputError, match=r"lacks .*(STAT|covmat).*published at"):
        td.problem(name, data=tmp_path)


def test_union3_as_a_fits_image(tmp_path):
    image = np.block([[0.0, Z], [MU[:, None], np.linalg.inv(COVARIANCE)]])
    fits.writeto(path := tmp_path / "mu_mat_union3_cosmo=2_mu.fits", image)
    catalogue = read_catalogue("union3", tmp_path)
    np.testing.assert_allclose([catalogue.z, catalogue.magnitudes], [Z, MU])
    np.testing.assert_allclose(catalogue.covariance, COVARIANCE)
    path.write_bytes(path.read_bytes()[:4000])
    with pytest.raises(td.InputError, match="cannot read .*fits"):
        read_catalogue("union3", tmp_path)


def test_a_mismatched_matrix_and_another_release_are_named(tmp_path):
    union3(tmp_path)
    with pytest.raises(td.InputError, match="but holds Union3"):
        td.problem("des", data=tmp_path)
    (tmp_path / "mag_covmat.txt").write_text(matrix(COVARIANCE[1:, 1:]))
    with pytest.raises(td.InputError, match="mag_covmat.txt does not match the table of 24"):
        td.problem("union3", data=tmp_path)


@pytest.mark.parametrize("cosmology", ["lcdm", "w0wacdm"])
@pytest.mark.slow
def test_the_posterior_matches_the_exact_one(cosmology, tmp_path):
    union3(tmp_path)
    problem = td.problem("union3", data=tmp_path, cosmology=cosmology)
    exact = problem.exact(problem.observed)
    assert_moments(problem.train(3000, rounds=2).posterior(), exact.mean, exact.std)


@pytest.mark.parametrize("dataset", [False, True])
def test_the_official_jla_covariance(dataset, tmp_path):
    errors = {"dmb": 0.1, "dx1": 0.2, "dcolor": 0.03, "cov_m_s": 1e-3, "cov_m_c": 5e-4, "cov_s_c": -2e-4}
    columns = {"zcmb": Z, "mb": MU - 19, "x1": RNG.normal(size=SIZE), "color": 0 * Z, "3rdvar": 9 + Z}
    columns |= {name: np.full(SIZE, value) for name, value in errors.items()}
    (tmp_path / "jla_lcparams.txt").write_text(table("#name " + " ".join(columns), columns.values()))
    keys = {"v0": "mag", "va": "stretch", "vb": "colour", "v0a": "mag_stretch", "v0b": "mag_colour"}
    keys["vab"] = "stretch_colour"
    v = {name: SYSTEMATICS * weight for name, weight in zip(keys, (1, 0.5, 0.1, 0.07, 0.03, 0.02), strict=True)}
    for name, values in v.items():
        (tmp_path / (f"{name}.txt" if dataset else f"jla_{name}_covmatrix.dat")).write_text(matrix(values))
    if dataset:
        (tmp_path / "jla.dataset").write_text("".join(f"{key}_covmat_file = {n}.txt\n" for n, key in keys.items()))
    a, b = 0.1257, 2.644
    own = 0.1**2 + (a * 0.2) ** 2 + (b * 0.03) ** 2 + 2 * a * 1e-3 - 2 * b * 5e-4 + 2 * a * b * 2e-4
    shared = v["v0"] + a * a * v["va"] + b * b * v["vb"] + 2 * a * v["v0a"] - 2 * b * v["v0b"] - 2 * a * b * v["vab"]
    problem = td.problem("jla", data=tmp_path)
    np.testing.assert_allclose(problem.compressor.covariance, own * np.eye(SIZE) + shared)
    assert problem.caveat is None
