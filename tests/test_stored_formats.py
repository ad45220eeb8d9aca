"""What was stored with a release opens whole, and gives the values that it gave then."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import released
from cases import ROOT, assert_moments, exact, flagged

import torchdelfi as td

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"
VALUES = json.loads((FORMAT_1 / "values.json").read_text())
ROUNDING = {"rtol": 1e-4, "atol": 1e-4}  # networks are in single precision, whose rounding depends on the processor


@pytest.mark.parametrize("name", VALUES["models"])
def test_a_checkpoint_gives_its_values_also_when_saved_again(name, tmp_path):
    (options, other), values = released.models()[name], VALUES["models"][name]
    model = released.load(FORMAT_1 / "models" / f"{name}.safetensors", name, options)
    model.save(tmp_path / "again")
    for own in (model, released.load(tmp_path / "again", name, options)):
        np.testing.assert_allclose(own.prior.log_prob(values["theta"]), values["log_prior"], **ROUNDING)
        np.testing.assert_allclose(own.log_likelihood(values["theta"]), values["log_likelihood"], **ROUNDING)
        expected = values["other_log_likelihood"]
        np.testing.assert_allclose(own.log_likelihood(values["theta"], other), expected, **ROUNDING)
    of_the_data = {"extrapolation", "fit to the raw data"}
    assert flagged(model.posterior(other).findings) & of_the_data == set(values["flagged"]) & of_the_data


def without_widening(density):
    if hasattr(density, "inner"):
        return replace(density, inner=without_widening(density.inner))
    return replace(density, uncertainty=None) if hasattr(density, "uncertainty") else density


@pytest.mark.parametrize("name", VALUES["stores"])
def test_a_store_resumes_and_reruns_nothing(name, tmp_path):
    (options, held), values = released.stores()[name], VALUES["stores"][name]
    store = td.Store(shutil.copytree(FORMAT_1 / "stores" / name, tmp_path / "store"), raw="summaries" not in name)
    sums = {key: float(column.double().nansum()) for key, column in store.read().items()}
    assert sums == pytest.approx(values["sums"])
    for expected_calls in (options["simulations"] - held, 0):
        simulator = released.Counted(options["simulator"])
        model = td.train(**options | {"simulator": simulator, "store": store})
        assert simulator.calls == expected_calls
        if name == "matched_seeds_interrupted":  # its compressor is learned anew, and by today's method
            assert_moments(model.posterior(), *exact(options["observed"], released.LONG, 1.0), shift=0.6, width=0.25)
        else:  # the release did not widen a likelihood by the error of its fit
            plain = replace(model.likelihood, density=without_widening(model.likelihood.density))
            found = replace(model, likelihood=plain).log_likelihood(values["theta"])
            np.testing.assert_allclose(found, values["log_likelihood"], atol=0.05)


def test_a_run_folder_is_checked_resumed_and_extended(cli):
    shutil.copytree(FORMAT_1 / "project", "project")
    model, values = td.load("project/run/model.safetensors"), VALUES["project"]
    np.testing.assert_allclose(model.log_likelihood(values["theta"]), values["log_likelihood"], **ROUNDING)
    assert "calibration" in cli("check", "project/run")
    assert "amplitude" in cli("posterior", "project/run", "--observed", "project/observed.txt")
    shards = sorted(Path("project/run/simulations").glob("shard-*"))
    cli("train", "project/config.yaml", "--out", "project/run")
    assert sorted(Path("project/run/simulations").glob("shard-*")) == shards
    cli("train", "project/config.yaml", "--out", "project/run", "--simulations", 150)
    assert td.Store("project/run/simulations").read()["index"].tolist() == list(range(150))
