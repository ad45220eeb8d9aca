"""The clustering of catalogues, and the non-Gaussian statistics that grids and spheres share."""

from dataclasses import replace

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from benchmarks.survey_problems import BOX, galaxy_box
from cases import read, task_of
from scipy import ndimage, special, stats

import torchdelfi as td
from torchdelfi.compression.candidates.feature_selection import with_selection
from torchdelfi.compression.candidates.linear_score import linear_score
from torchdelfi.data.reading import many_simulations
from torchdelfi.features.by_part import ByPart
from torchdelfi.features.one_point import normal_scores
from torchdelfi.features.positions import clustered_columns

pytestmark = pytest.mark.slow

GALAXIES = galaxy_box(1500, 16)


def clumps(rng, axes=3, count=1500):
    return (rng.random((count // 5, axes)).repeat(5, 0) + 0.01 * rng.normal(size=(count, axes))) % 1


def on_the_sky(points):
    return np.column_stack(
        [120 + 60 * points[:, 0], 50 * points[:, 1] - 10, 0.2 + 0.4 * special.betaincinv(2, 2, points[:, 2])]
    )


def readers(tables, declared=None):
    return [each.reader for each in ByPart.of(many_simulations(tables, "the data"), declared).readings]


@pytest.mark.parametrize(
    ("table", "names", "wanted"),
    [
        (lambda rng: np.c_[rng.pareto(2, 1500), clumps(rng), rng.random(1500)], None, (1, 2, 3)),
        (lambda rng: np.c_[rng.random(1500), clumps(rng, 2)], None, (1, 2)),
        (lambda rng: on_the_sky(clumps(rng)), None, (0, 1, 2)),
        (lambda rng: on_the_sky(clumps(rng))[:, ::-1], ["Z", "DEC", "RA"], (2, 1, 0)),
        (lambda rng: rng.random((1500, 3)), ["x", "y", "z"], None),
        (lambda rng: rng.random((1500, 3)) ** rng.uniform(0.5, 2, 3), None, None),
        (
            lambda rng: rng.random((1500, 1)) + [0, rng.uniform(0.1, 1)] * rng.random((1500, 2)),
            None,
            None,
        ),
    ],
    ids=["box", "plane", "sky", "named", "Poisson", "moving marginals", "a relation"],
)
def test_positions_are_found_where_objects_cluster(table, names, wanted):
    rng = np.random.default_rng(0)
    assert clustered_columns([table(rng) for _ in range(8)], names) == wanted


def test_unclustered_objects_have_the_power_of_shot_noise():
    rng = np.random.default_rng(0)
    tables = [BOX * rng.random((rng.poisson(4000), 3)) for _ in range(20)]
    (reader,) = readers(tables, td.Catalogue([0, 1, 2], BOX))
    features = reader(tables)
    assert np.exp(features["the monopole of its power"][:, :4]).mean() == pytest.approx(1, abs=0.1)
    assert np.exp(features["the power below a cell"]).mean() == pytest.approx(1, abs=0.02)
    assert abs(features["the quadrupole"].mean()) < 0.03


def stretched(rng, along):
    """Pairs that lie apart along a line of sight, so that their power goes as 1 + exp(-(k mu d)² / 2)."""
    centres = rng.random((8000, 3))
    return np.vstack([centres, centres + 0.03 * rng.normal(size=(8000, 1)) * along(centres)])


def along_pairs(k):
    """Their quadrupole over their monopole."""
    mu = (np.arange(500) + 0.5) / 500
    power = 1 + np.exp(-0.5 * np.square(0.03 * np.multiply.outer(k, mu)))
    return 5 * (power * (3 * mu**2 - 1) / 2).mean(-1) / power.mean(-1)


def along_pairs_in_cells(k, side, rng):
    """The same over all lines of sight, with the window and the aliases of whole cells (Jing 2005)."""
    wave, sight = stats.uniform_direction(3).rvs((2, 4000), random_state=rng)
    aliases = k * wave + 2 * np.pi * side * (np.indices((5, 5, 5)).reshape(3, -1, 1).transpose(1, 2, 0) - 2)
    window = np.sinc(aliases / (2 * np.pi * side)).prod(-1) ** 2
    power = 1 + (window * np.exp(-0.5 * np.square(0.03 * np.vecdot(aliases, sight)))).sum(0)
    return 5 * np.cov(power, (3 * np.vecdot(wave, sight) ** 2 - 1) / 2)[0, 1] / power.mean()


def test_the_quadrupole_along_any_axis_has_its_closed_form():
    rng = np.random.default_rng(0)
    tables = [stretched(rng, lambda _: [1, 0, 0]) for _ in range(40)]
    (reader,) = readers(tables, td.Catalogue([0, 1, 2], 1))
    modes = reader._modes
    k = 2 * np.pi * modes.in_bands(modes.frequency) * reader.volume.sides[0]
    chosen = (k > 30) & (k < 80)
    assert reader.line_of_sight == 0
    np.testing.assert_allclose(reader(tables)["the quadrupole"].mean(0)[chosen], along_pairs(k[chosen]), atol=0.08)


def test_on_the_sky_each_object_has_its_own_line_of_sight():
    def survey(rng):
        points = (
            stretched(rng, lambda centres: (centres - 0.5) / np.linalg.norm(centres - 0.5, axis=1, keepdims=True)) - 0.5
        )
        points = points[np.linalg.norm(points, axis=1) < 0.5]
        ra, dec = hp.vec2ang(points, lonlat=True)
        return pd.DataFrame({"ra": ra, "dec": dec, "distance": 1000 * np.linalg.norm(points, axis=1)})

    rng = np.random.default_rng(0)
    tables = [survey(rng) for _ in range(32)]
    radial, reader = readers(tables, td.Catalogue(["ra", "dec", "distance"]))
    modes, features = reader._modes, reader([table.to_numpy() for table in tables])
    k = 2 * np.pi * modes.in_bands(modes.frequency) * reader.volume.sides[0]
    assert radial.names == ("distance",) and "on the sky" in reader.kind
    chosen = (k > 78) & (k < 98)
    wanted = along_pairs_in_cells(k[chosen].mean(), reader.volume.sides[0], rng)
    assert features["the quadrupole"][:, chosen].mean() == pytest.approx(wanted, abs=0.06) and wanted < -0.2
    assert np.exp(features["the monopole of its power"][:, 0]).mean() < 3  # the footprint alone would give hundreds


def test_weights_and_other_columns_are_read():
    def marked(theta, rng):
        points = rng.random((rng.poisson(800), 2))
        wave = np.sin(2 * np.pi * (4 * points[:, rng.integers(2)] + rng.random()))
        weight = 1 + np.where(rng.random(len(points)) < theta[0], wave, rng.permutation(wave))
        return pd.DataFrame(
            {"x": points[:, 0], "y": points[:, 1], "weight": weight, "mass": rng.normal(theta[1], 1, len(points))}
        )

    prior = {"marked": stats.uniform(0.2, 0.8), "mass": stats.uniform(0, 1)}
    model = td.train(marked, prior, 200, compressor=td.Catalogue(["x", "y"], 1.0))
    found = model.posterior(marked([0.6, 0.5], np.random.default_rng(0))).constraints()
    assert "weighted density of (x, y)" in model.compressor.description
    assert found["marked"]["std"] < 0.1 and found["mass"]["std"] < 0.07


def test_clustering_is_read_with_no_hint_and_from_a_checkpoint(tmp_path):
    td.train(GALAXIES.simulator, GALAXIES.prior, 300).save(tmp_path / "model")
    model, rng, truths = td.load(tmp_path / "model"), np.random.default_rng(0), GALAXIES.prior.sample((60,), seed=1)
    assert model.posteriors([GALAXIES.simulator(theta, rng) for theta in truths.numpy()]).gain(truths).mean() > 1.3


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"positions": ["x"]}, "two or three"),
        ({"positions": "xy"}, "two or three"),
        ({"box": 5}, "needs positions"),
        ({"positions": [0, 1], "box": -1}, "positive length"),
        ({"positions": [0, 7]}, "none is 7"),
        ({"positions": ["x", "y"]}, "without names"),
    ],
)
def test_declarations_that_do_not_fit(options, error):
    with pytest.raises(td.InputError, match=error):
        td.train(GALAXIES.simulator, GALAXIES.prior, 40, compressor=td.Catalogue(**options))


def test_an_empty_catalogue_has_finite_features():
    rng = np.random.default_rng(0)
    (reader,) = readers([clumps(rng, count=5 * size) for size in (30, 31, 0)], td.Catalogue([0, 1, 2]))
    assert all(np.isfinite(values).all() for values in reader([np.empty((0, 3)), np.ones((1, 3))]).values())


def test_a_block_that_later_ones_make_needless_is_dropped_again():
    """The first part tells most alone, but is only a noisy mixture of the other three."""
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(400, 3))
    parts = [rng.normal(theta[:, [place]], 0.1) for place in range(3)]
    blurred = np.hstack(parts) @ rng.normal(size=(3, 90)) + 2 * rng.normal(size=(400, 90))
    selected = with_selection(task_of(theta, blurred, *parts)).selected
    assert [block.feature_set.source for block in selected] == ["part 1", "part 2", "part 3"]


def test_normal_scores_share_ties_as_scipy_does():
    values = np.random.default_rng(0).poisson(2, (3, 50))
    np.testing.assert_allclose(normal_scores(values), special.ndtri((stats.rankdata(values, axis=1) - 0.5) / 50))


@pytest.mark.parametrize("is_sphere", [False, True])
def test_the_skew_of_a_faint_signal_that_channels_share(is_sphere):
    """Its sign leaves the spectra as they are, and the noise hides it from any one pixel or channel."""

    def simulator(skew, rng):
        if is_sphere:
            signal = hp.smoothing(rng.normal(size=3072), sigma=0.13, iter=0)
        else:
            signal = ndimage.gaussian_filter(rng.normal(size=(56, 56)), 2, mode="wrap")
        signal = np.expm1(skew * signal / signal.std())
        return (signal - signal.mean()) / signal.std() + 7 * rng.normal(size=(7, *signal.shape))

    rng = np.random.default_rng(0)
    theta = rng.uniform(-0.8, 0.8, (300, 1))
    task = read(theta, np.stack([simulator(skew, rng) for (skew,) in theta]))
    first = next(place for place, each in enumerate(task.feature_sets) if "principal" in each.words)
    without, whole = (
        float(task.information(linear_score(with_selection(replace(task, feature_sets=sets)), 3).summaries).nanmean())
        for sets in (task.feature_sets[:first], task.feature_sets)
    )
    assert whole > without + 0.3
