"""HEALPix maps: their files, orders, masks and spins, against healpy and closed forms. Also other masks, and SACC."""

import pickle
import sys
from dataclasses import replace
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import sacc
from astropy.io import fits
from cases import MATRIX, OBSERVED, PRIOR, assert_moments, exact, grid_moments, linear
from scipy import stats

import torchdelfi as td
from torchdelfi.data import healpix
from torchdelfi.data.form import Form
from torchdelfi.data.layout import Layout, Part
from torchdelfi.data.omitted import Omitted
from torchdelfi.data.reading import many_simulations, observation
from torchdelfi.execution.reduction import Reduction
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.harmonics import spherical_modes
from torchdelfi.features.ordering import ordering_of
from torchdelfi.features.spectra import Filters
from torchdelfi.io.observed import ObservationFile
from torchdelfi.io.suite import read_trials
from torchdelfi.report.maps import mollweide, observed_maps

pytestmark = pytest.mark.slow

NSIDE, LMAX = 16, 31
ELL, ORDER = hp.Alm.getlm(LMAX)
SEEN = abs(hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]) > 0.45
WIGGLE = {"depth": stats.uniform(-0.5, 1)}


def spectrum(depth, ell=ELL):
    return (ell > 1) * (1 + depth * np.sin(2 * np.pi * ell / 8)) / (ell + 3.0) ** 2


def coefficients(rng, depth=0.0):
    white = np.where(ORDER > 0, rng.normal(size=(len(ELL), 2)) @ [1, 1j] / 2**0.5, rng.normal(size=len(ELL)))
    return white * spectrum(depth) ** 0.5


def sky(theta, rng):
    return hp.alm2map(coefficients(rng, theta[0]), NSIDE) + 1e-3 * rng.normal(size=len(SEEN))


def shear(rng):
    return np.array(hp.alm2map_spin([coefficients(rng), 0j * ELL], NSIDE, 2, LMAX)) + 0.1 * rng.normal(
        size=(2, len(SEEN))
    )


def reader_of(simulations, declared=None):
    return ByPart.of(many_simulations(np.array(simulations), "the data"), declared).readings[0].reader


def test_the_transforms_are_healpy_s():
    rng, modes = np.random.default_rng(0), spherical_modes(NSIDE, Filters())
    maps = np.array([sky([0.3], rng), *shear(rng)])
    wanted = hp.map2alm(maps, iter=0)
    np.testing.assert_allclose(modes.transform(maps[0]), wanted[0], atol=1e-10)
    np.testing.assert_allclose(modes.transform(maps[1:], 2), wanted[1:], atol=1e-10)
    smoothed = wanted[0] * modes.smoothing(3.0)
    np.testing.assert_allclose(modes.inverse(smoothed.astype(np.complex64)), hp.alm2map(smoothed, NSIDE), atol=1e-5)
    weights = modes.bands[:, : 3 * NSIDE].toarray() * (2 * np.arange(3 * NSIDE) + 1)
    np.testing.assert_allclose(modes.in_bands(abs(wanted[0]) ** 2), weights @ hp.alm2cl(wanted[0]))


def test_the_order_is_seen_and_a_series_is_no_map():
    rng = np.random.default_rng(0)
    maps = np.where(SEEN, [sky([0.0], rng) + 0.3 * rng.normal(size=len(SEEN)) for _ in range(4)], np.nan)
    assert (ordering_of(maps, 0), ordering_of(hp.reorder(maps, r2n=True), 0)) == ("RING", "NESTED")
    noise = rng.normal(size=(32, len(SEEN)))
    for series in (noise, noise.cumsum(1), noise + 5 * np.sin(np.arange(len(SEEN)) / 300), 0 * noise):
        assert ordering_of(series, 0) is None


def test_a_wiggle_is_read_as_well_as_by_the_exact_likelihood():
    rng, grid = np.random.default_rng(1), np.linspace(-0.5, 0.5, 401)
    model = td.train(sky, WIGGLE, 600)
    assert "HEALPix map in RING order" in model.compressor.description
    alm, ell = coefficients(rng, 0.1), np.arange(2, LMAX + 1)
    theory = spectrum(grid[:, None], ell)
    log_likelihood = -((ell + 0.5) * (hp.alm2cl(alm)[2:] / theory + np.log(theory))).sum(1)
    observed = hp.alm2map(alm, NSIDE) + 1e-3 * rng.normal(size=len(SEEN))
    assert_moments(model.posterior(observed), *grid_moments(grid, log_likelihood), shift=0.8, width=0.25)


@pytest.mark.parametrize("form", ["plain", "flipped", "complex", "last", "nested", "with T"])
def test_spin_two_is_found_and_its_b_modes_hold_noise_alone(form):
    rng = np.random.default_rng(0)
    forms = {
        "plain": lambda maps: maps,
        "flipped": lambda maps: maps * [[1], [-1]],
        "complex": lambda maps: maps[0] + 1j * maps[1],
        "last": np.transpose,
        "nested": lambda maps: np.array(hp.reorder(maps, r2n=True)),
        "with T": lambda maps: np.vstack([sky([0.0], rng), maps]),
    }
    simulations = np.array([forms[form](shear(rng)) for _ in range(8)])
    features = reader_of(simulations)(simulations)
    noise = np.log(0.1**2 * 4 * np.pi / len(SEEN))
    assert np.median(features["pseudo-spectra of its B modes"]) == pytest.approx(noise, abs=0.2)
    assert form == "with T" or np.quantile(features["pseudo-spectra"], 0.8) > noise + 3


def test_two_scalar_maps_are_not_taken_for_spin_two():
    rng = np.random.default_rng(0)
    for share in (0.0, 0.8):
        pairs = [(first := sky([0.0], rng), share * first + sky([0.0], rng)) for _ in range(8)]
        assert "spin" not in reader_of(pairs).kind and "spin 2" in reader_of(pairs, td.Sphere(spin=2)).kind


@pytest.mark.parametrize(
    ("declared", "shape", "error"),
    [
        (lambda: td.Sphere(spin=1), (768,), "spin must be 0 or 2"),
        (lambda: td.Sphere(), (1000,), "12 nside"),
        (lambda: td.Sphere(nest=True), (12 * 36,), "power of two"),
        (lambda: td.Sphere(spin=2), (768,), "two components"),
    ],
)
def test_declarations_that_do_not_fit(declared, shape, error):
    with pytest.raises(td.InputError, match=error):
        td.train(lambda theta, rng: rng.normal(size=shape), WIGGLE, 40, compressor=declared())


def test_a_wrong_order_is_refused():
    with pytest.raises(td.InputError, match=r"td.Sphere\(nest=False\)"):
        td.train(sky, WIGGLE, 40, compressor=td.Sphere(nest=True))


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "ducc0", None)
    for cached in (spherical_modes, healpix.places_in):
        cached.cache_clear()
    with pytest.raises(td.InputError, match="pip install ducc0"):
        td.train(sky, WIGGLE, 40)


def masked(marker, nest=False):
    def simulator(theta, rng):
        pixels = np.where(SEEN, sky(theta, rng), marker)
        return hp.reorder(pixels, r2n=True) if nest else pixels

    return simulator


@pytest.fixture(scope="module")
def with_zeros():
    """A run that has an observation spends its simulations otherwise, so each kind has its own result."""
    observed = masked(0.0)([0.2], np.random.default_rng(5))
    models = (td.train(masked(0.0), WIGGLE, 200, observed=each, rounds=1) for each in (None, observed))
    return observed, [model.posterior(observed).constraints()["depth"] for model in models]


@pytest.mark.filterwarnings("error::torchdelfi.DelfiWarning")
@pytest.mark.parametrize(
    ("simulator", "nest", "is_observed"),
    [
        (masked(np.nan), False, False),
        (masked(np.nan, nest=True), False, True),
        (masked(hp.UNSEEN), True, False),
        (masked(hp.UNSEEN, nest=True), True, True),
        (masked(0.0, nest=True), False, False),
        (sky, True, True),
    ],
    ids=["NaN", "NaN, nested", "UNSEEN", "UNSEEN, nested", "zeros, nested", "in the observation alone"],
)
def test_every_form_of_a_mask_and_of_a_file_gives_one_posterior(with_zeros, simulator, nest, is_observed, tmp_path):
    pixels, wanted = np.where(SEEN, with_zeros[0], hp.UNSEEN), with_zeros[1][is_observed]
    hp.write_map(tmp_path / "map.fits", hp.reorder(pixels, r2n=True) if nest else pixels, nest=nest, dtype=float)
    file = ObservationFile(tmp_path / "map.fits")
    td.train(simulator, WIGGLE, 200, observed=file if is_observed else None, rounds=1).save(tmp_path / "model")
    model = td.load(tmp_path / "model")
    found = model.posterior(file).constraints()["depth"]
    assert model.record.failures == 0 and "with a mask" in model.compressor.description
    assert (found["mean"], found["std"]) == pytest.approx((wanted["mean"], wanted["std"]), abs=0.005)


def test_a_suite_under_a_mask_of_nan_and_an_observation_with_a_wider_one():
    theta, rng = np.linspace(-0.5, 0.5, 200)[:, None], np.random.default_rng(0)
    model = td.fit(theta, [masked(np.nan)(row, rng) for row in theta], WIGGLE)
    observed = masked(np.nan)([0.0], rng)
    assert model.posterior(observed).warnings == []
    observed[:60] = hp.UNSEEN
    with pytest.raises(td.InputError, match="60 masked pixel"):
        model.posterior(observed)


def test_workers_read_masked_maps_themselves(monkeypatch):
    features, counts = Reduction.features, []
    monkeypatch.setattr(Reduction, "features", lambda self, data: counts.append(len(data)) or features(self, data))
    options = {"observed": masked(np.nan)([0.0], np.random.default_rng(0)), "rounds": 1}
    models = [td.train(sky, WIGGLE, 400, workers=2, **options)]
    assert sum(counts) < 300
    models.append(td.train(sky, WIGGLE, 400, **options))
    ours, alone = (model.training.x for model in models)
    np.testing.assert_allclose(ours, alone, rtol=0, atol=1e-7 * float(alone.std()))  # of the spread, as some are near 0


@pytest.mark.parametrize(
    "options", [{}, {"nest": True}, {"fits_IDL": False}, {"partial": True}, {"partial": True, "nest": True}]
)
def test_files_as_healpy_writes_them(options, tmp_path):
    maps = np.where(SEEN, np.random.default_rng(0).normal(size=(2, len(SEEN))), hp.UNSEEN)
    for name in ("0.fits", "1.fits"):
        hp.write_map(
            tmp_path / name,
            hp.reorder(maps, r2n=True) if "nest" in options else maps,
            column_names=["G1", "G2"],
            dtype=np.float32,
            **options,
        )

    def read(selector, *parts):
        layout = Layout(tuple(replace(part, form=Form(ordering="RING")) for part in parts))
        return observation(ObservationFile(f"{tmp_path}/0.fits{selector}"), layout).parts

    np.testing.assert_allclose(read("", Part(None, maps.shape))[0][0], maps, rtol=1e-6)
    np.testing.assert_allclose(read(":G2", Part(None, maps.shape[1:]))[0][0], maps[1], rtol=1e-6)
    np.testing.assert_allclose(
        read("", Part("g2", maps.shape[1:]), Part("g1", maps.shape[1:]))[0][0], maps[1], rtol=1e-6
    )
    reader = ByPart.of(many_simulations(read_trials(str(tmp_path)), "the maps"), td.Sphere(spin=0)).readings[0].reader
    assert reader.ordering == ("NESTED" if "nest" in options else "RING")


@pytest.mark.parametrize(("key", "value"), [("ORDERING", "NUNIQ"), ("NSIDE", 8)])
def test_a_header_that_does_not_fit_is_refused(key, value, tmp_path):
    hp.write_map(tmp_path / "map.fits", np.ones(len(SEEN)), dtype=float)
    fits.setval(tmp_path / "map.fits", key, value=value, ext=1)
    with pytest.raises(td.InputError, match=key):
        ObservationFile(tmp_path / "map.fits").reading(None)


def test_a_folder_of_files_and_the_report(cli):
    theta, rng = np.linspace(-0.5, 0.5, 60), np.random.default_rng(0)
    Path("maps").mkdir()
    for number, depth in enumerate(theta):
        hp.write_map(f"maps/{number}.fits", masked(hp.UNSEEN, nest=True)([depth], rng), nest=True, dtype=np.float32)
    hp.write_map("observed.fits", masked(hp.UNSEEN)([0.0], rng), dtype=np.float32)
    np.save("theta.npy", theta[:, None])
    Path("config.yaml").write_text(
        "theta: theta.npy\ndata: maps\nobserved: observed.fits\nprior: {depth: {uniform: [-0.5, 0.5]}}\n"
        "compressor: {kind: sphere, spin: 0}"
    )
    printed = cli("train", "config.yaml", "--out", "run")
    assert "NESTED order with a mask" in printed and "raw data do not look" not in printed
    assert "The observed maps" in Path("run/report.html").read_text()
    model = td.load("run")
    picture = observed_maps(model.compressor, model.posterior().data).axes[0].images[1].get_array()
    assert picture.mask[150, 300] and not picture.mask[20, 300]


def test_the_projection_is_healpy_s():
    x, y, _ = hp.pix2vec(64, np.arange(12 * 64**2))
    theirs = hp.projector.MollweideProj(xsize=600).projmap(x + 2 * y, lambda *vector: hp.vec2pix(64, *vector))[::-1]
    assert np.ma.median(abs(mollweide(x + 2 * y) - np.ma.masked_invalid(theirs))) < 0.02


@pytest.mark.filterwarnings("ignore:The observation lacks")
@pytest.mark.parametrize("kept", [[0, 2], [1]])
@pytest.mark.parametrize("in_simulations", [False, True])
def test_missing_values_are_left_out_whatever_their_share(kept, in_simulations):
    holes = np.where(np.isin(range(3), kept), 0.0, np.nan)
    model = td.train(
        lambda theta, rng: linear(theta, rng) + (holes if in_simulations else 0),
        PRIOR,
        1000,
        observed=OBSERVED + holes,
        rounds=1,
    )
    assert_moments(model.posterior(), *exact(OBSERVED[kept], MATRIX[kept]))


def test_omitted_places_join_and_travel():
    first, second = (
        Omitted.of(np.isin(range(10), [1, 9]), np.array([5.0, 2.0])),
        Omitted.of(np.arange(12) % 9 == 0, 7.0),
    )
    joined = pickle.loads(pickle.dumps(first.joined(second, 12)))
    assert joined.filled(np.zeros((1, 12)))[0].tolist() == [7, 5, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0]
    assert joined == Omitted.restore(**joined.stored()) and not Omitted()


@pytest.mark.parametrize("kind", ["fits", "hdf5"])
def test_a_sacc_file_gives_its_vector_or_its_types(kind, tmp_path):
    content = sacc.Sacc()
    content.add_tracer("NZ", "source", np.linspace(0, 1, 5), np.ones(5))
    for name, ell, value in (("ee", 10, 1.0), ("bb", 10, 2.0), ("ee", 20, 3.0), ("bb", 20, 4.0), ("ee", 30, 5.0)):
        content.add_ell_cl(f"galaxy_shear_cl_{name}", "source", "source", ell, value)
    content.add_covariance(np.eye(5))
    getattr(content, f"save_{kind}")(str(path := tmp_path / "data.sacc"))
    wanted = getattr(sacc.Sacc, f"load_{kind}")(str(path)).mean

    def read(selector, *parts):
        return observation(ObservationFile(f"{path}{selector}"), Layout(parts) if parts else None).rows()[0].tolist()

    assert read("") == read("", Part(None, (5,))) == wanted.tolist()
    assert read(":galaxy_shear_cl_bb") == [2, 4]
    assert read("", Part("galaxy_shear_cl_bb", (2,)), Part("galaxy_shear_cl_ee", (3,))) == [2, 4, 1, 3, 5]
    assert kind == "hdf5" or read(":HDU3:ell") == [10, 20, 30]
