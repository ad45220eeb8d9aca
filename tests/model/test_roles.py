"""Fixed and marginalised parameters in a combination, and checkpoints within Cobaya and CosmoSIS.

`tests/cosmology` has the same with the real CLASS and the real CosmoSIS.
"""

import logging
import shutil

import cobaya
import numpy as np
import pytest
from cases import ROOT
from cobaya.log import LoggedError
from cobaya.theory import Theory
from pretend_cosmosis import Block, module
from scipy import stats

import torchdelfi as td
from torchdelfi import cosmosis

PRIOR = dict.fromkeys("mw", stats.uniform(0, 1))
FREE = {"prior": {"min": 0, "max": 1}, "ref": 0.5, "proposal": 0.05}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """One experiment measures m + w, and another w."""
    folder = tmp_path_factory.mktemp("checkpoints")
    roles = {"free": {}, "fixed": {"fixed": {"w": 0.2}}, "fixed_apart": {"fixed": {"w": 0.4}}}
    for seed, (name, role) in enumerate((roles | {"alike": roles["fixed"], "averaged": {"nuisances": ["w"]}}).items()):
        options = {"observed": [1.1 - 0.01 * seed], "rounds": 1, "seed": seed}
        td.train(lambda m, w, rng: rng.normal([m + w], 0.03), td.Parameters(PRIOR, **role), 300, **options).save(
            folder / name
        )
    td.train(lambda w, rng: rng.normal(w, 0.02), {"w": PRIOR["w"]}, 300, observed=[0.8], rounds=1).save(folder / "w")
    return folder


@pytest.mark.parametrize("other", ["w", "free", "fixed_apart", "averaged"])
def test_a_parameter_that_one_fixed_must_be_fixed_alike_in_all(files, other):
    with pytest.raises(td.InputError, match="fixed at 0.2|fixes it at 0.2"):
        td.joint([td.load(files / other), td.load(files / "fixed").posterior()])


def test_one_that_is_fixed_alike_is_no_obstacle_and_a_nuisance_is_warned_of(files):
    fixed = td.load(files / "fixed")
    assert fixed.fixed == {"w": 0.2} and "w = 0.2" in repr(fixed)
    assert td.joint([fixed, td.load(files / "alike")]).constraints()["m"]["mean"] == pytest.approx(0.88, abs=0.015)
    with pytest.warns(td.DelfiWarning, match="A was averaged over the nuisance w, so it does not share w with B"):
        td.joint({"A": td.load(files / "averaged"), "B": td.load(files / "w")})


@pytest.mark.slow
def test_a_suite_and_a_cosmology_know_their_roles_too():
    theta = np.random.default_rng(0).uniform(0, 1, (200, 2)) ** [1, 2]  # so w is fitted, and then averaged over
    data = np.random.default_rng(1).normal(theta.sum(1, keepdims=True), 0.1)
    assert td.fit(theta, data, td.Parameters(PRIOR, nuisances=["w"])).nuisances == ("w",)
    assert td.problem("jla", cosmology="lcdm").train(100, rounds=1).fixed == {"w0": -1, "wa": 0}
    assert td.load(ROOT / "checkpoints" / "jla_mdn.safetensors").fixed == {"wa": 0}


def info(files, names, params, **options):
    entry = {"class": "torchdelfi.cobaya.Likelihood", **options}
    return {"likelihood": {name: entry | {"checkpoint": str(files / name)} for name in names}, "params": params}


@pytest.mark.parametrize(
    ("names", "params", "options"),
    [
        (["fixed", "w"], {"w": FREE}, {}),
        (["fixed", "fixed_apart"], {}, {}),
        (["fixed", "w"], {"w": 0.8}, {}),
        (["fixed", "w"], {"w": "lambda m: m"}, {}),
        (["fixed", "w"], {"w_0": FREE}, {"rename": {"w": "w_0"}}),
    ],
)
def test_cobaya_refuses_the_same(files, names, params, options):
    with pytest.raises(LoggedError, match="has w(_0)? fixed at"):
        cobaya.get_model(info(files, names, {"m": FREE} | params, **options))


def test_cobaya_takes_a_parameter_that_it_holds_at_the_same_value_and_warns_of_a_nuisance(files, caplog):
    assert np.isfinite(cobaya.get_model(info(files, ["fixed", "free"], {"m": FREE, "w": 0.2})).loglike({"m": 0.9})[0])
    with caplog.at_level(logging.WARNING):
        cobaya.get_model(info(files, ["averaged", "w"], {"m": FREE, "w": FREE}))
    assert caplog.text.count("does not share w") == 1


def test_cobaya_may_not_vary_the_dark_energy_that_a_supernova_model_assumed(tmp_path):
    td.problem("jla", cosmology="lcdm", nuisances=["M_B", "alpha", "beta", "delta_M"]).train(100).save(tmp_path / "sn")
    whole = info(tmp_path, ["sn"], {"omega_m": FREE, "w0_fld": {"prior": {"min": -2, "max": 0}}})
    whole["likelihood"]["other"] = lambda w0_fld: 0.0
    with pytest.raises(LoggedError, match="w0_fld fixed at -1"):
        cobaya.get_model(whole)


class Agnostic(Theory):
    """Like CLASS, it takes whatever no other component has claimed."""

    def get_allow_agnostic(self):
        return True

    def calculate(self, state, want_derived=True, **values):
        state["expansion"] = values.get("m", 0.0)

    def get_expansion(self):
        return self.current_state["expansion"]


def test_a_theory_code_gets_the_parameters_that_it_shares_with_us(files):
    def probe(_self):
        return stats.norm.logpdf(_self.provider.get_expansion(), 0.3, 0.02)

    whole = info(files, ["free"], {"m": FREE, "w": FREE}) | {"theory": {"agnostic": Agnostic}}
    whole["likelihood"]["probe"] = {"external": probe, "requires": ["expansion"]}
    model, ours = cobaya.get_model(whole), td.load(files / "free")
    for m in (0.3, 0.34):
        expected = [float(ours.log_likelihood([m, 0.8])), stats.norm.logpdf(m, 0.3, 0.02)]
        assert model.loglikes({"m": m, "w": 0.8})[0] == pytest.approx(expected)


@pytest.mark.parametrize("given", ["info", "chain.updated.yaml"])
def test_a_chain_is_not_resumed_with_another_checkpoint(files, given, tmp_path):
    shutil.copy(files / "fixed", tmp_path / "mine")
    mcmc = {"max_samples": 30, "seed": 0, "measure_speeds": False}
    whole = info(tmp_path, ["mine"], {"m": FREE}) | {"sampler": {"mcmc": mcmc}, "output": str(tmp_path / "chain")}
    cobaya.run(whole)
    again = whole if given == "info" else str(tmp_path / given)
    cobaya.run(again, resume=True)
    shutil.copy(files / "alike", tmp_path / "mine")
    for _ in range(2):  # a refusal leaves the chain as it was
        with pytest.raises(LoggedError, match="has changed since this chain was begun"):
            cobaya.run(again, resume=True)
    assert len(cobaya.run(whole, force=True)[1].products()["sample"]) == 30


def test_cosmosis_gets_the_likelihood_from_its_sections(files, capsys):
    ours = module(files, "free", rename="w=dark_energy/W0", like_name="mine")
    block = Block({("cosmological_parameters", "m"): 0.3, ("dark_energy", "w0"): 0.8})
    assert cosmosis.execute(block, ours) == 0
    assert block.pop(("likelihoods", "mine_like")) == pytest.approx(
        float(td.load(files / "free").log_likelihood([0.3, 0.8]))
    )
    block["dark_energy", "w0"] = 1.5
    cosmosis.execute(block, ours)
    assert block["likelihoods", "mine_like"] == -np.inf and "wider than the one in training" in capsys.readouterr().err
    with pytest.raises(td.InputError, match="its own like_name"):
        cosmosis.execute(block, ours)
    with pytest.raises(td.InputError, match="needs cosmological_parameters/w"):
        cosmosis.execute(block, module(files, "free"))
    with pytest.raises(td.InputError, match="rename must be pairs"):
        module(files, "free", rename="w")


def test_cosmosis_respects_the_roles(files, capsys):
    def block(w):
        return Block({("cosmological_parameters", "m"): 0.9, ("cosmological_parameters", "w"): w})

    assert cosmosis.execute(block(0.2), module(files, "fixed")) == 0
    with pytest.raises(td.InputError, match="fixed at 0.2"):
        cosmosis.execute(block(0.8), module(files, "fixed"))
    averaged = module(files, "averaged")
    assert [cosmosis.execute(block(w), averaged) for w in (0.1, 0.2)] == [0, 0]
    assert capsys.readouterr().err.count("does not share") == 1
