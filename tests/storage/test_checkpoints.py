import shutil

import numpy as np
import pytest
import torch
from cases import OBSERVED, PRIOR, ROOT, assert_moments, draws, exact, linear
from hypothesis import given, settings
from hypothesis import strategies as st
from safetensors import safe_open
from safetensors.torch import load_file, save_file
from scipy import stats

import torchdelfi as td
from torchdelfi.storage import checkpoint

FORMAT_1 = ROOT / "tests" / "fixtures" / "format_1"


@settings(max_examples=10)
@given(st.lists(st.text(min_size=1), min_size=1, max_size=3, unique=True), st.integers(1, 14), st.integers(0, 99))
@pytest.mark.slow
def test_the_round_trip_changes_nothing(tmp_path, names, size, seed):
    theta, data = draws(80, seed, np.random.default_rng(seed).normal(size=(size, len(names))))
    model = td.fit(theta, data, dict.fromkeys(names, stats.norm()), seed=seed, estimator=("mdn", "gmm")[seed % 2])
    model.save(tmp_path / "model")
    loaded = td.load(tmp_path / "model")
    assert loaded.prior.names == tuple(names)
    assert torch.equal(loaded.log_likelihood(theta, data[0]), model.log_likelihood(theta, data[0]))


@pytest.fixture
def saved(model, tmp_path):
    model.save(path := tmp_path / "model.safetensors")
    return path


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[: len(content) // 2], "truncated"),
        (lambda content: b"", "truncated"),
        (lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
    ],
)
def test_a_damaged_checkpoint_is_refused(saved, damage, message):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(td.CheckpointError, match=message):
        td.load(saved)


def test_foreign_and_newer_checkpoints_are_refused(saved, tmp_path):
    with safe_open(saved, "pt") as file:
        save_file(load_file(saved), tmp_path / "newer", file.metadata() | {"format_version": "999"})
    save_file({"weight": torch.ones(2)}, tmp_path / "foreign")
    torch.save({"weight": torch.ones(2)}, tmp_path / "pickled")
    for name, message in (("newer", "999.*upgrade"), ("foreign", "not a torchdelfi"), ("pickled", "not a safetensors")):
        with pytest.raises(td.CheckpointError, match=message):
            td.load(tmp_path / name)


def test_a_custom_prior_is_asked_for_again(tmp_path):
    class Mine(torch.distributions.Distribution):
        arg_constraints, support = {}, torch.distributions.constraints.real_vector

        def sample(self, sample_shape=()):
            return torch.randn(*sample_shape, 2)

        def log_prob(self, value):
            return -0.5 * value.square().sum(-1) - np.log(2 * np.pi)

    prior = Mine(event_shape=torch.Size([2]))
    td.fit(*draws(800), prior).save(path := tmp_path / "model")
    with pytest.raises(td.InputError, match="prior=prior"):
        td.load(path).posterior(OBSERVED)
    assert_moments(td.load(path, prior=prior).posterior(OBSERVED), *exact())


def test_a_checkpoint_of_format_1_opens():
    posterior = td.load(FORMAT_1 / "model.safetensors").posterior()
    assert_moments(posterior, *exact())
    assert posterior.log_evidence.value == pytest.approx(exact()[2], abs=0.2)


def test_a_store_of_format_1_resumes(tmp_path):
    store = td.Store(shutil.copytree(FORMAT_1 / "store", tmp_path / "store"))
    rows = store.read()
    np.testing.assert_allclose(
        rows["data"][7], linear(rows["theta"][7].numpy(), np.random.default_rng(int(rows["seed"][7])))
    )
    model = td.train(linear, PRIOR, 600, observed=OBSERVED, rounds=2, store=store)
    assert model.record.failures == 0 and torch.equal(model.training.x, rows["data"])


def test_a_checkpoint_that_holds_no_model_is_refused(tmp_path):
    checkpoint.write(tmp_path / "model", "model", td.Prior(PRIOR))
    with pytest.raises(td.CheckpointError, match="does not hold a model"):
        td.load(tmp_path / "model")
