"""A run has one layout: no output of a program, and no told file, is read on its own."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import torchdelfi as td

PRIOR = {"a": stats.uniform(0, 1)}
CONFIG = "observed: observed.txt\nprior: {a: {uniform: [0, 1]}}\nsimulations: 40\nrounds: 1\n"
COUNTS = np.random.default_rng(0).poisson(4, (40, 3, 2)) + 3
COUNTS[[0, 5, 20], :, 0] = 0, 1, 2
SIZES = [1, 0, 4, 1, 0, 7, *np.random.default_rng(0).poisson(3, 34)]
OBJECTS = [np.random.default_rng(seed).random((size, 2)).round(4) for seed, size in enumerate(SIZES)]

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_triangles")]


def text(table, header="", counted=False):
    rows = (" ".join(map(str, [number] * counted + list(row))) for number, row in enumerate(table))
    return "\n".join([*[header] * bool(header), *rows, ""])


def program(texts):
    """Call n prints the text n."""
    from torchdelfi.core.seeding import simulation_seeds

    Path("texts").mkdir(exist_ok=True)
    for seed, content in zip(simulation_seeds(0, np.arange(len(texts))), texts, strict=True):
        Path(f"texts/{seed}").write_text(content)
    return td.Program(["sh", "-c", f"cat {Path('texts').absolute()}/$0 # {{a}}", "{seed}"])


CASES = {
    "counts": ([text(table) for table in COUNTS], list(COUNTS), COUNTS[1]),
    "numbered rows": ([text(table, counted=True) for table in COUNTS], list(COUNTS), COUNTS[1]),
    "catalogues": ([text(table, "mass z") for table in OBJECTS], OBJECTS, OBJECTS[2]),
    "an empty one first": ([text(table) for table in OBJECTS[1:] + OBJECTS[:1]], OBJECTS[1:] + OBJECTS[:1], OBJECTS[2]),
    "numbered objects": ([text(table, counted=True) for table in OBJECTS], OBJECTS, OBJECTS[2]),
    "lists": ([text(table[:, :1]) for table in OBJECTS], [table[:, 0] for table in OBJECTS], OBJECTS[2][:, 0]),
}


def assert_stored(store, expected):
    for stored, table in zip(td.Store(store).read()["data"], expected, strict=True):
        np.testing.assert_array_equal(np.ravel(stored), table.ravel())


@pytest.mark.parametrize("observes", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_a_program_s_outputs_are_read_together(name, observes, cli):
    texts, expected, observed = CASES[name]
    options = {"observed": observed if observes else None, "rounds": 1, "store": "store"}
    for workers in (1, 2):  # the second run resumes
        model = td.train(program(texts), PRIOR, 20 * workers, workers=workers, **options)
        assert model.record.failures == 0 and model.layout.parts[0].shape[1:] == expected[2].shape[1:]
    assert_stored("store", expected)
    assert "Failed" not in cli("status", "store")


def test_where_the_length_is_fixed_an_empty_output_has_failed(cli):
    texts = [text(table[: 0 if number in (0, 17) else 3], "x y") for number, table in enumerate(COUNTS + 3)]
    model = td.train(program(texts), PRIOR, 40, store="store")
    assert model.record.failures == 2 and not model.layout.varies
    assert "holds no numbers" in model.record.warnings[-1] and "call(s) 0, 17" in cli("status", "store")


def test_objects_that_are_seldom_more_than_one_need_a_word_and_then_nothing_is_lost(cli):
    tables = [np.random.default_rng(seed).random((2 if seed == 35 else seed % 2, 2)).round(3) for seed in range(40)]
    with pytest.raises(td.SimulatorError, match="say so with compressor=td.Catalogue"):
        td.train(program(list(map(text, tables))), PRIOR, 40, store="store")
    model = td.train(program(list(map(text, tables))), PRIOR, 40, store="store", compressor=td.Catalogue())
    assert model.record.failures == 0
    assert_stored("store", tables)


@pytest.mark.parametrize("singly", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_told_files_are_read_together(name, singly, cli):
    texts, expected, observed = CASES[name]
    np.savetxt("observed.txt", observed)
    is_catalogue = len({len(table) for table in expected}) > 1
    Path("config.yaml").write_text(CONFIG + "compressor: catalogue" * (singly and is_catalogue))
    cli("ask", "config.yaml", "--out", "run")
    Path("results").mkdir()
    for number, content in enumerate(texts):
        Path(f"results/{number}.txt").write_text(content)
        if singly:
            cli("tell", "run", f"results/{number}.txt")
    assert "Warning" not in cli("tell", "run", "results")
    assert_stored("run/simulations", expected)
    assert "simulations failed" not in cli("ask", "config.yaml", "--out", "run")


@pytest.mark.parametrize("way", ["train", "fit"])
def test_spectra_that_were_cut_short_are_not_quietly_read_as_catalogues(way):
    def simulate(theta, rng):
        return rng.normal(theta, 1, 30)[: rng.integers(5, 30) if rng.random() < 0.25 else 30]

    theta = np.linspace(0, 1, 60)[:, None]
    data = [simulate(point, np.random.default_rng(seed)) for seed, point in enumerate(theta)]
    for compressor in ("auto", td.Catalogue()):
        model = (
            td.train(simulate, PRIOR, 60, compressor=compressor)
            if way == "train"
            else td.fit(theta, data, PRIOR, compressor=compressor)
        )
        assert any("usual length of 30" in doubt for doubt in model.record.warnings) == (compressor == "auto")
