"""A sky file's header is obeyed, and an observed map has the simulations' mask. healpy and astropy write the files."""

from pathlib import Path

import healpy as hp
import numpy as np
import pytest
import torch
from astropy.io import fits
from scipy import stats

import torchdelfi as td
from torchdelfi.features.ordering import ordering_of
from torchdelfi.io.observed import ObservationFile

pytestmark = pytest.mark.slow

NSIDE, PIXELS = 16, 3072
PRIOR = {"amplitude": stats.uniform(0.5, 1)}
THETA = np.random.default_rng(0).uniform(0.5, 1.5, (60, 1))
ELL, ORDER = hp.Alm.getlm(2 * NSIDE)
HEIGHT = hp.pix2vec(NSIDE, np.arange(PIXELS))[0]
SEEN = HEIGHT > -0.2
PLANCK = ["I_STOKES", "Q_STOKES", "U_STOKES"]
TO_IAU = np.array([[1.0], [1.0], [-1.0]])
IAU, COSMO = [("POLCCONV", "IAU")], [("POLCCONV", "COSMO")]


def alm(rng):
    white = np.where(ORDER > 0, rng.normal(size=(len(ELL), 2)) @ [1, 1j] / 2**0.5, rng.normal(size=len(ELL)))
    return white * (ELL > 1) / (ELL + 3.0)


def scalar(theta, rng):
    return theta[0] * hp.alm2map(alm(rng), NSIDE) + 0.05 * rng.normal(size=PIXELS)


def polarised(theta, rng):
    """T, Q and U in healpy's convention, with weak B modes."""
    return hp.alm2map([alm(rng), alm(rng), 0.2 * theta[0] * alm(rng)], NSIDE) + 0.01 * rng.normal(size=(3, PIXELS))


def noisy(theta, rng):
    """A dipole under noise, too faint in each pixel to show their order."""
    return 0.1 * theta[0] * HEIGHT + rng.normal(size=PIXELS)


def nested(maps):
    return np.array(hp.reorder(maps, r2n=True))


def suite(simulator, change=lambda maps: maps):
    rng = np.random.default_rng(1)
    return [change(simulator(theta, rng)) for theta in THETA]


def sketch(maps):
    """A quick compressor that sees each pixel's sign and place, and knows no marker of a mask."""
    maps = np.asarray(maps).ravel()
    return np.array([maps @ np.sin(np.arange(maps.size) ** 2.0), maps.std()])


def fitted(simulations, **options):
    return td.fit(THETA, simulations, PRIOR, **{"compressor": (sketch, "none")} | options)


def written(path, maps, header=(), names=None, **options):
    hp.write_map(path, maps, column_names=names, extra_header=header, dtype=float, overwrite=True, **options)
    return ObservationFile(path)


def image(path, maps, **header):
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(maps, fits.Header(header))]).writeto(path, overwrite=True)
    return ObservationFile(path)


def assert_read_as(model, observed, array):
    torch.testing.assert_close(model.log_likelihood(THETA[:3], observed), model.log_likelihood(THETA[:3], array))


TQU, MAP = polarised([1.0], np.random.default_rng(2)), scalar([1.0], np.random.default_rng(2))


@pytest.fixture(scope="module")
def of_tqu(tmp_path_factory):
    fitted(suite(polarised)).save(path := tmp_path_factory.mktemp("tqu") / "model")
    return td.load(path, compressor=sketch)


@pytest.fixture(scope="module")
def of_map():
    return fitted(suite(scalar))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sky.fits"


@pytest.mark.parametrize("names", [None, PLANCK, ["T", "G1", "G2"]])
def test_a_map_in_the_iau_convention_is_converted(of_tqu, names, path):
    assert_read_as(of_tqu, written(path, nested(TQU * TO_IAU), IAU, names, nest=True), TQU)
    assert_read_as(of_tqu, written(path, TQU, COSMO, names), TQU)


def test_the_convention_of_an_image_and_of_the_primary_header(of_tqu, path):
    assert_read_as(of_tqu, image(path, TQU * TO_IAU, ORDERING="RING", POLCCONV="IAU"), TQU)
    observed = written(path, TQU * TO_IAU)
    fits.setval(path, "POLCCONV", value="IAU", ext=0)
    assert_read_as(of_tqu, observed, TQU)


def test_b_modes_are_healpy_s_whichever_convention_the_training_observation_has(path):
    observed = written(path, TQU * TO_IAU, IAU)
    options = {"rounds": 1, "compressor": (lambda maps: np.log(hp.anafast(maps, iter=0)[1:3].sum(1)), "none")}
    model = td.train(polarised, PRIOR, 50, observed=observed, **options)
    np.testing.assert_allclose(model.observed_summary, np.log(hp.anafast(TQU, iter=0)[1:3].sum(1)))


def test_arrays_in_the_iau_convention_are_known_by_their_e_modes(path):
    def simulator(theta, rng):
        return polarised(theta, rng) * TO_IAU

    model = td.train(simulator, PRIOR, 50, observed=written(path, TQU, COSMO), rounds=1, compressor=(sketch, "none"))
    np.testing.assert_allclose(model.observed_summary, sketch(TQU * TO_IAU))
    for header in (IAU, ()):
        assert_read_as(model, written(path, TQU * TO_IAU, header), TQU * TO_IAU)


def test_parts_and_single_columns_are_converted(path):
    model = fitted(
        [{"T": t, "Q": q, "U": u} for t, q, u in suite(polarised)],
        compressor=(lambda parts: sketch(list(parts.values())), "none"),
    )
    whole, arrays = written(path, TQU * TO_IAU, IAU, PLANCK), dict(zip("TQU", TQU, strict=True))
    assert_read_as(model, whole, arrays)
    assert_read_as(model, ObservationFile({x: f"{path}:{name}" for x, name in zip("TQU", PLANCK, strict=True)}), arrays)


def test_the_files_of_simulations_are_converted_to_the_first_and_must_share_a_frame(cli):
    Path("maps").mkdir()
    for number, maps in enumerate(simulations := suite(polarised)):
        header, stated = (COSMO, maps) if number % 2 else (IAU, maps * TO_IAU)
        written(f"maps/{number}.fits", nested(stated) if number % 3 else stated, header, nest=number % 3 > 0, coord="G")
    written("observed.fits", [*TQU, 0 * MAP + 9, 0 * MAP + 0.1], COSMO, [*PLANCK, "HITS", "II_COV"], coord="G")
    np.save("theta.npy", THETA)
    Path("code.py").write_text("def some(maps):\n    return maps[[5, 900], 2]")
    Path("config.yaml").write_text(
        "theta: theta.npy\ndata: maps\nobserved: observed.fits\nprior: {amplitude: {uniform: [0.5, 1.5]}}\n"
        "compressor: [code.py:some, none]"
    )
    cli("train", "config.yaml", "--out", "run")
    model = td.load("run")
    np.testing.assert_allclose(model.observed_summary, -TQU[2, [5, 900]])
    plain = fitted(simulations, observed=TQU, compressor=(lambda maps: -maps[2, [5, 900]], "none"))
    torch.testing.assert_close(model.log_likelihood(THETA[:3]), plain.log_likelihood(THETA[:3]), atol=0.01, rtol=0.01)
    with pytest.raises(td.InputError, match=r"equatorial coordinates.*Galactic"):
        model.posterior(written("other.fits", TQU, coord="C"))


def test_the_frame_of_the_first_observation_holds_for_later_ones(path):
    model = fitted(suite(scalar), observed=written(path, MAP, coord="C"))
    assert_read_as(model, written(path, MAP, [("COORDSYS", "Q")]), MAP)
    with pytest.raises(td.InputError, match="COORDSYS"):
        model.posterior(written(path, MAP, coord="G"))


def test_temperatures_are_converted_to_the_unit_of_the_simulations(path):
    model = fitted([written(path, maps, column_units="uK_CMB").reading(None) for maps in suite(scalar)])
    assert_read_as(model, written(path, 1e-6 * MAP, column_units="K_CMB"), MAP)
    with pytest.raises(td.InputError, match="K_RJ"):
        model.posterior(written(path, MAP, column_units="K_RJ"))


def test_a_file_is_refused_until_the_order_of_noisy_simulations_is_stated(path):
    def simulator(theta, rng):
        return nested(noisy(theta, rng))

    array = simulator([1.0], np.random.default_rng(2))
    observed = written(path, array, nest=True)
    for call in (
        lambda: td.train(simulator, PRIOR, 60, observed=observed, rounds=1),
        lambda: fitted(suite(simulator), observed=observed, compressor=td.Sphere()),
        lambda: fitted(suite(simulator)).posterior(observed),
    ):
        with pytest.raises(td.InputError, match=r"td.Sphere\(nest=True\)"):
            call()
    model = fitted(suite(simulator), observed=observed, compressor=td.Sphere(nest=True))
    np.testing.assert_array_equal(model.observation.values, array)


def test_an_order_that_only_several_simulations_show_is_found(path, tmp_path):
    def simulator(theta, rng):
        return nested(scalar(theta, rng) + 0.8 * rng.normal(size=PIXELS))

    array = simulator([1.0], np.random.default_rng(2))
    assert ordering_of(array[None], 0) is None
    options = {"observed": written(path, array, nest=True), "rounds": 1, "compressor": (sketch, "none")}
    np.testing.assert_array_equal(td.train(simulator, PRIOR, 60, **options).observation.values, array)
    run = td.Run(tmp_path / "run", PRIOR, simulations=60, **options)
    pending = run.ask()
    run.tell(
        pending.ids, [simulator(theta, np.random.default_rng(n)) for n, theta in enumerate(np.array(pending.theta))]
    )
    np.testing.assert_array_equal(run.model().observation.values, array)


def test_a_function_gets_a_later_file_in_the_order_of_the_simulations(path):
    assert_read_as(fitted(suite(scalar, nested)), written(path, MAP), nested(MAP))


@pytest.mark.parametrize("shape", [(PIXELS,), (1, PIXELS), (3, 1024)])
def test_the_order_of_an_image(of_map, shape, path):
    assert_read_as(of_map, image(path, nested(MAP).reshape(shape), ORDERING="NESTED", NSIDE=NSIDE), MAP)


@pytest.mark.parametrize("bad", [-999.9, -32768])
def test_bad_data_is_a_mask(bad, path):
    model, maps = fitted(suite(scalar, lambda maps: np.where(SEEN, maps, np.nan))), np.where(SEEN, MAP, bad)
    holed = np.where(np.arange(PIXELS) == SEEN.argmax(), bad, maps)
    assert_read_as(model, written(path, maps, [("BAD_DATA", bad)]), MAP * SEEN)
    for write in (
        lambda: written(path, holed, [("BAD_DATA", bad)]),
        lambda: image(path, holed.astype("f4"), ORDERING="RING", BAD_DATA=bad),
    ):
        with pytest.raises(td.InputError, match="1 masked pixel"):
            model.posterior(write())


def test_planck_s_columns(of_tqu, of_map, path):
    extra = [0 * MAP + 9, 0 * MAP + 0.1]
    whole = written(path, [*TQU, *extra], (), [*PLANCK, "HITS", "II_COV"])
    assert_read_as(of_tqu, whole, TQU)
    assert_read_as(of_tqu, ObservationFile(f"{path}:I_STOKES,Q_STOKES,U_STOKES"), TQU)
    assert_read_as(fitted(suite(polarised, lambda maps: maps[1:])), whole, TQU[1:])
    with pytest.raises(td.InputError, match="FILE:I_STOKES"):
        of_map.posterior(whole)
    assert_read_as(of_map, written(path, [MAP, *extra], IAU, ["I_STOKES", "HITS", "II_COV"]), MAP)


def test_another_nside_is_told_as_two_nsides(of_tqu, path):
    with pytest.raises(td.InputError, match=r"nside 8 .* nside 16"):
        of_tqu.posterior(written(path, hp.ud_grade(TQU, 8)))
    for observed in (hp.ud_grade(MAP, 32), written(path, hp.ud_grade(MAP, 32))):
        with pytest.raises(td.InputError, match=r"nside 32 .* nside 16"):
            td.train(scalar, PRIOR, 50, observed=observed)


MASKS = {
    "hp.ma": lambda maps: hp.ma(np.where(SEEN, maps, hp.UNSEEN)),
    "masked over values": lambda maps: np.ma.array(maps, mask=~SEEN),
    "NaN": lambda maps: np.where(SEEN, maps, np.nan),
    "UNSEEN": lambda maps: np.where(SEEN, maps, hp.UNSEEN),
    "zeros": lambda maps: maps * SEEN,
}


def aware(maps):
    return sketch(np.where(maps < -1e30, 0, maps))


@pytest.mark.parametrize("simulated", MASKS)
def test_a_mask_is_the_same_however_it_is_written(simulated):
    simulations, wanted = suite(scalar, MASKS[simulated]), sketch(MAP * SEEN)
    compressor = (aware if simulated == "UNSEEN" else sketch, "none")
    model = fitted(simulations, compressor=compressor)
    for mask in MASKS.values():
        assert_read_as(model, mask(MAP), MASKS[simulated](MAP))
        np.testing.assert_allclose(model.compressor([mask(MAP)] * 2), [wanted] * 2)
    other = MASKS[{"UNSEEN": "NaN", "NaN": "zeros"}.get(simulated, "UNSEEN")](MAP)
    np.testing.assert_allclose(fitted(simulations, observed=other, compressor=compressor).observed_summary, wanted)


@pytest.mark.parametrize("mask", MASKS)
def test_a_mask_that_the_simulations_lack_is_refused(of_map, mask):
    for call in (of_map.posterior, lambda maps: of_map.posteriors([MAP, maps])):
        with pytest.raises(td.InputError, match=f"{(~SEEN).sum():,} masked pixel"):
            call(MASKS[mask](MAP))


def test_zeros_in_the_training_observation_alone_are_refused_and_zeros_from_rounding_are_not(of_map):
    with pytest.raises(td.InputError, match="masked pixel"):
        td.train(scalar, PRIOR, 50, observed=MAP * SEEN)
    assert (MAP.round(1) == 0).sum() > 100 and of_map.log_likelihood([1.0], MAP.round(1)).isfinite()


def test_masks_that_vary_and_sparse_counts_are_data():
    def holed(theta, rng):
        return np.where(np.roll(SEEN, rng.integers(PIXELS)), scalar(theta, rng), hp.UNSEEN)

    observed = holed([1.0], np.random.default_rng(2))
    model = fitted(suite(holed), compressor=(aware, "none"))
    assert_read_as(model, np.where(observed < -1e30, np.nan, observed), observed)
    counts = np.random.default_rng(2).poisson(0.02, PIXELS)
    model = fitted(suite(lambda theta, rng: rng.poisson(0.02 * theta[0], PIXELS)))
    np.testing.assert_allclose(model.compressor(counts), sketch(counts))


@pytest.mark.parametrize(("degrees", "nest"), [(8, False), (20, True)])
def test_an_apodised_mask_on_one_side_alone_is_refused(degrees, nest):
    distance = np.degrees(np.arcsin(HEIGHT) - np.arcsin(-0.2))
    taper, order = np.sin(np.pi / 2 * np.clip(distance / degrees, 0, 1)) ** 2, nested if nest else np.array
    rng = np.random.default_rng(3)
    for simulated, observed in ((SEEN, taper), (taper, SEEN)):
        model = fitted([order(maps * simulated) for maps in suite(scalar)])
        with pytest.raises(td.InputError, match="apodised"):
            model.posterior(order(MAP * observed))
        assert model.posteriors([order(scalar([1.0], rng) * simulated) for _ in range(100)])


def test_flat_maps_follow_the_same_rules():
    rng, distance = np.random.default_rng(0), 14 - np.hypot(*np.mgrid[-16:16, -16:16])
    model = fitted(THETA[..., None] * rng.normal(size=(len(THETA), 32, 32)) * (distance > 0))
    observed = rng.normal(size=(32, 32))
    assert_read_as(model, np.where(distance > 0, observed, np.nan), observed * (distance > 0))
    for mask, error in ((distance > 2, "masked pixel"), (np.clip(distance / 4, 0, 1), "apodised")):
        with pytest.raises(td.InputError, match=error):
            model.posterior(observed * mask)
