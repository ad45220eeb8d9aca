"""A store never serves the results of another simulator, or the summaries of another function."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import released
import released_2_final
import torch
from cases import OBSERVED, PRIOR, linear
from stored import FIXTURES

import torchdelfi as td

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("small_triangles")]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("shard-*")}


def reading(path):
    """A simulator with an offset in a file, which no inspection of its code can see. It logs its calls beside it."""

    def simulate(theta, rng):
        with path.with_suffix(".log").open("a") as log:
            log.write(".")
        return linear(theta, rng) + float(path.read_text())

    path.write_text("0")
    return simulate


def calls(path):
    count = len(path.with_suffix(".log").read_text())
    path.with_suffix(".log").write_text("")
    return count


EDITS = {
    "everywhere": lambda theta, rng: linear(theta, rng) + 0.01,
    "in a part of the prior": lambda theta, rng: linear(theta, rng) + (theta[0] > 0.7),
    "in shape": lambda theta, rng: linear(theta, rng)[:2],
    "to fail": lambda theta, rng: 1 / 0,
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_that_changes_the_output_is_refused_and_nothing_is_deleted(edit, tmp_path):
    td.train(linear, PRIOR, 60, store=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(td.StoreError, match="code has changed.*was run again.*verify=False"):
        td.train(EDITS[edit], PRIOR, 80, store=tmp_path)
    assert contents(tmp_path) == before and len(td.train(linear, PRIOR, 60, store=tmp_path).training) == 60


def test_the_user_may_keep_the_simulations_of_edited_code(tmp_path):
    first = td.train(linear, PRIOR, 60, store=tmp_path)
    kept = td.train(lambda theta: pytest.fail(), PRIOR, 60, store=td.Store(tmp_path, verify=False))
    assert torch.equal(kept.training.x, first.training.x) and "without a check" in kept.record.warnings[0]


def test_an_edit_that_mends_a_failure_is_refused(tmp_path):
    td.train(lambda theta, rng: linear(theta, rng) if theta[0] < 1.5 else 1 / 0, PRIOR, 100, store=tmp_path)
    with pytest.raises(td.StoreError, match="another output"):
        td.train(linear, PRIOR, 100, store=tmp_path)


def catalogue(theta, rng):
    return {"objects": rng.normal(theta, 1, (rng.poisson(5), 2)), "total": np.float32(theta.sum() + rng.normal())}


@pytest.mark.parametrize(
    ("simulator", "options"),
    [
        (linear, {"batched": 25}),
        (linear, {"workers": 2}),
        (catalogue, {}),
        (released.long, {"observed": np.zeros(100), "rounds": 1}),  # some of its seeds repeat
        (
            lambda theta, rng: rng.normal(theta @ released.LONG.T),
            {"observed": np.zeros(100), "rounds": 1, "batched": 8},
        ),
    ],
)
def test_an_edit_that_changes_no_output_is_accepted(simulator, options, tmp_path):
    td.train(simulator, PRIOR, 200, store=tmp_path, **options)
    before = contents(tmp_path)
    model = td.train(released.Counted(simulator), PRIOR, 200, store=tmp_path, **options)
    assert contents(tmp_path) == before and not any("changed" in text for text in model.record.warnings)


def test_rounding_is_no_change(tmp_path):
    td.train(linear, PRIOR, 60, store=tmp_path)
    td.train(lambda theta, rng: np.round(linear(theta, rng), 6), PRIOR, 60, store=tmp_path)


def test_a_changed_file_is_seen_if_a_call_is_quick(tmp_path):
    simulator, store = reading(path := tmp_path / "offset.txt"), tmp_path / "store"
    for expected in (60, 3):
        td.train(simulator, PRIOR, 60, store=store)
        assert calls(path) == expected
    path.write_text("1")
    with pytest.raises(td.StoreError, match="another simulator's results"):
        td.train(simulator, PRIOR, 60, store=store)


def test_a_slow_call_is_run_again_only_for_a_reason(tmp_path):
    simulator, store = reading(path := tmp_path / "offset.txt"), tmp_path / "store"
    td.train(simulator, PRIOR, 60, store=store)
    calls(path)
    for own, verify, expected in ((simulator, None, 0), (simulator, True, 1), (released.Counted(simulator), None, 1)):
        td.Store(store).revise("call_seconds", 3600.0)
        td.train(own, PRIOR, 60, store=td.Store(store, verify=verify))
        assert calls(path) == expected


def test_a_simulator_that_ignores_its_seed_resumes_until_it_is_edited(tmp_path):
    counter = itertools.count()

    def unseeded(theta):
        return np.random.default_rng(next(counter)).binomial(1, 0.5, 2) + (theta > 0)

    for _ in range(4):
        td.train(unseeded, PRIOR, 40, store=tmp_path)
    with pytest.raises(td.StoreError, match="does not repeat its output"):
        td.train(lambda theta: unseeded(theta) + 0, PRIOR, 40, store=tmp_path)


SOURCE = """
from numpy.random import default_rng

def count():
    with open({folder!r} + "/calls.log", "a") as log:
        return log.write(".") + log.tell()

def f(theta, rng):
    with open({folder!r} + "/offset.txt") as file:
        return {generator}.normal(theta + float(file.read()), 0.1)
"""


def project(generator="rng"):
    Path("offset.txt").write_text("0")
    Path("f.py").write_text(SOURCE.format(generator=generator, folder=str(Path.cwd())))
    Path("config.yaml").write_text("simulator: f.py:f\nobserved: [1]\nprior: {a: {normal: [0, 1]}}\nrounds: 1")
    return "train", "config.yaml", "--out", "run", "--simulations", 60


def mean():
    return td.load("run").posterior().constraints()["a"]["mean"]


@pytest.mark.parametrize("generator", ["rng", "default_rng(count())"])
def test_overwrite_starts_afresh_after_a_data_file_has_changed(generator, cli):
    cli(*(command := project(generator)))
    Path("offset.txt").write_text("1")
    if generator == "rng":
        assert "--overwrite" in cli(*command, status=2) and mean() == pytest.approx(1, abs=0.1)
    assert "simulations.1" in cli(*command, "--overwrite")
    assert mean() == pytest.approx(0, abs=0.1) and len(td.Store("run/simulations.1").read()["index"]) == 60


def test_the_command_line_keeps_simulations_that_still_hold(cli):
    cli(*(command := project()))
    before = contents(Path("run/simulations"))
    Path("f.py").write_text(Path("f.py").read_text() + "# a comment\n")
    cli(*command)
    cli(*command, "--estimator", "gmm", "--overwrite")
    Path("offset.txt").write_text("1")
    cli(*command, "--estimator", "gmm", "--no-verify")
    assert contents(Path("run/simulations")) == before and not Path("run/simulations.1").exists()


def test_a_comparison_is_not_resumed_with_another_simulator(cli):
    project()
    cli(*(command := ("compare", "config.yaml", "--methods", "gmm", "--simulations", 200, "--out", "both")))
    Path("offset.txt").write_text("1")
    assert "another simulator's results" in cli(*command, status=2)
    assert "simulations.1" in cli(*command, "--overwrite")


def first_two(data):
    """What `released.first_two` does, in other bytecode, as another version of Python would make of it."""
    return data[0:2:1]


def clipped(data):
    return np.clip(data[:2], -1, 1)


def test_a_store_of_summaries_knows_its_function_by_the_output(tmp_path):
    options = {"simulator": linear, "prior": PRIOR, "simulations": 640, "store": td.Store(tmp_path, raw=False)}
    first = td.train(**options, compressor=released.first_two)
    assert torch.equal(td.train(**options, compressor=first_two).training.x, first.training.x)
    with pytest.raises(td.StoreError, match="another compressor"):
        td.train(**options, compressor=clipped)


def test_a_store_of_summaries_of_format_2_opens_in_another_python(tmp_path):
    options = released_2_final.stores()["function_summaries"][0]
    path = shutil.copytree(FIXTURES / "format_2_final" / "stores" / "function_summaries", tmp_path / "store")
    options["store"] = td.Store(path, raw=False)
    options["store"].revise("code_python_3.10", "0" * 16)
    with pytest.raises(td.StoreError, match="another compressor"):
        td.train(**options | {"compressor": lambda data: data[:2] + 2})
    assert len(td.train(**options | {"compressor": first_two}).training) == 640


def test_a_bayes_factor_knows_a_function_by_its_output(tmp_path, monkeypatch):
    def trained(function, name):
        model = td.train(linear, PRIOR, 100, observed=OBSERVED, rounds=1, compressor=function)
        model.save(tmp_path / name)
        return model

    first, same, other = trained(released.first_two, "first"), trained(first_two, "same"), trained(clipped, "other")
    assert td.bayes_factor(td.load(tmp_path / "first"), same).value == pytest.approx(0, abs=1e-6)
    for unlike in (other, td.load(tmp_path / "other")):  # though it gives the same summaries of the observation
        with pytest.raises(td.InputError, match="different compressors"):
            td.bayes_factor(first, unlike)
    monkeypatch.setattr("sys.implementation.cache_tag", "cpython-399")
    trained(first_two, "later")
    assert td.bayes_factor(td.load(tmp_path / "first"), td.load(tmp_path / "later")).value == pytest.approx(0, abs=1e-6)
