"""Chains as priors, from small files in each sampler's format; and priors with constraints."""

import json
import logging
import subprocess
import sys
import warnings
from pathlib import Path

import cobaya
import emcee
import numpy as np
import pandas as pd
import pytest
import torch
from cases import MATRIX, NOISE, OBSERVED, PRIOR, linear
from getdist import loadMCSamples
from scipy import stats

import torchdelfi as td
from torchdelfi.chains.drift import drift_warnings
from torchdelfi.chains.preparing import prepared_chain

MEAN, STD = np.array([0.3, -1.0]), np.array([0.02, 0.1])

pytestmark = pytest.mark.filterwarnings("error::torchdelfi.DelfiWarning")


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def samples(size=4000, seed=0):
    return np.random.default_rng(seed).normal(MEAN, STD, (size, 2))


def log_density(theta):
    return stats.norm.logpdf(theta, MEAN, STD).sum(-1)


def weighted(size=8000):
    theta = np.random.default_rng(0).normal(MEAN + STD, 2.5 * STD, (size, 2))
    return theta, log_density(theta) - stats.norm.logpdf(theta, MEAN + STD, 2.5 * STD).sum(1)


def markov(size, start=0.0, memory=0.9, seed=0):
    z = np.random.default_rng(seed).normal(size=(size, 2)) * np.sqrt(1 - memory**2)
    z[0] += start
    for step in range(1, size):
        z[step] += memory * z[step - 1]
    return MEAN + STD * z


def assert_right(prior, names=("a", "b"), shift=0.15, width=0.08):
    drawn = prior.sample((20_000,), seed=0).numpy()
    assert prior.names == names
    assert np.abs((drawn.mean(0) - MEAN) / STD).max() < shift and np.abs(drawn.std(0) / STD - 1).max() < width


def write_getdist(root, chains, separator="_"):
    Path(f"{root}.paramnames").write_text("a A\nb B\ntotal* T\n")
    for number, theta in enumerate(chains, 1):
        rows = np.c_[np.ones(len(theta)), -log_density(theta), theta, theta.sum(1)]
        np.savetxt(f"{root}{separator}{number}.txt", rows)


@pytest.mark.slow
def test_a_tempered_cobaya_chain_is_cooled_in_every_form(caplog):
    params = {
        name: {"prior": {"min": low, "max": high}, "ref": MEAN[i], "proposal": 3 * STD[i]}
        for i, (name, low, high) in enumerate([("a", 0, 1), ("b", -3, 1)])
    }
    mcmc = {"temperature": 4, "max_samples": 6000, "Rminus1_stop": 0, "seed": 0, "measure_speeds": False}
    likelihood = {"gaussian": lambda a, b: -0.5 * (((a - 0.3) / 0.02) ** 2 + ((b + 1) / 0.1) ** 2)}
    info = {"likelihood": likelihood, "params": params, "sampler": {"mcmc": mcmc}, "output": "chains/hot"}
    collection = cobaya.run(info)[1].products()["sample"]
    assert np.sqrt(np.cov(collection.data["a"], aweights=collection.data["weight"])) > 1.7 * STD[0]
    Path("alone.txt").write_bytes(Path("chains/hot.1.txt").read_bytes())
    forms = "chains/hot", "chains/hot.1.txt", "chains", "alone.txt", collection, collection.data
    for form in (*forms, loadMCSamples("./chains/hot", no_cache=True)):
        with caplog.at_level(logging.INFO, "torchdelfi"):
            assert_right(prior := td.Prior.from_samples(form))
        assert "cooled from a temperature of 4" in caplog.messages[-1]
    assert prior.low.tolist() == [0, -3]


@pytest.mark.parametrize("column", ["weight", "log_weight"])
@pytest.mark.parametrize("form", ["table", "dict", "csv", "npz"])
def test_a_column_of_weights_is_used(column, form):
    theta, log_weights = weighted()
    table = pd.DataFrame({"a": theta[:, 0], "b": theta[:, 1], "loglike": log_density(theta)})
    table[column] = np.exp(log_weights) if column == "weight" else log_weights - 1000
    table.to_csv("chain.csv")
    np.savez("chain.npz", **table)
    source = {"table": table, "dict": dict(table)}.get(form, f"chain.{form}")
    assert_right(td.Prior.from_samples(source))
    assert_right(td.Prior.from_samples(source, ["a", "b"]))


@pytest.mark.parametrize("column", ["wt", "sample_weight", "Importance weights", "logw", "logwt", "ln(weight)"])
def test_the_other_names_of_weights(column):
    theta, log_weights = weighted()
    weights = log_weights if column.startswith("l") else np.exp(log_weights)
    table = pd.DataFrame({"a": theta[:, 0], "b": theta[:, 1], column: weights})
    np.savez("chain.npz", samples=theta, **{column: weights})
    assert_right(td.Prior.from_samples(table))
    assert_right(td.Prior.from_samples("chain.npz", ["a", "b"]))


@pytest.mark.parametrize("column", ["nested_weight", "w", "p", "log_nested_weight"])
def test_a_column_that_may_hold_weights_is_refused_until_the_user_says(column):
    theta, log_weights = weighted()
    weights = log_weights if column.startswith("log") else np.exp(log_weights) / np.exp(log_weights).sum()
    table = pd.DataFrame({"a": theta[:, 0], "b": theta[:, 1], column: weights})
    table.to_csv("chain.csv", index=False)
    for source, names in ((table, None), ("chain.csv", ["a", "b"])):
        with pytest.raises(td.InputError, match=f"'{column}' may hold the weights"):
            td.Prior.from_samples(source, names)
        assert_right(td.Prior.from_samples(source, names, weights=column))
    assert prepared_chain(table, ["a", "b"], weights=False).weights is None
    with pytest.raises(td.InputError, match="may hold the weights"):
        td.overlay([table, table])


@pytest.mark.slow
def test_a_config_names_the_column_of_weights(cli, small_triangles):
    theta, log_weights = weighted()
    pd.DataFrame({"a": theta[:, 0], "b": theta[:, 1], "w": np.exp(log_weights)}).to_csv("chain.csv", index=False)
    Path("simulator.py").write_text("def simulate(theta, rng):\n    return rng.normal(theta, 5)")
    Path("config.yaml").write_text(
        "simulator: simulator.py:simulate\nobserved: [0, 0]\nsimulations: 40\n"
        "prior: {a: {chain: chain.csv, weights: w}, b: {chain: chain.csv}}"
    )
    cli("train", "config.yaml", "--out", "run")
    assert_right(td.load("run").prior)


def test_parameters_that_only_sound_like_weights():
    for names in (("a", "w"), ("weight_1", "weight_2"), ("step", "b")):
        assert_right(td.Prior.from_samples(pd.DataFrame(samples(), columns=names)), names)


def test_a_parameter_may_be_called_weight():
    table = pd.DataFrame(samples(), columns=["weight", "b"])
    assert_right(td.Prior.from_samples(table, ["weight", "b"]), ("weight", "b"))


@pytest.mark.parametrize("burn_in", [0.2, 400, None])
def test_a_burn_in_is_cut_from_each_chain(burn_in):
    write_getdist("root", [markov(2000, 40, 0.95, seed) for seed in range(3)])
    with pytest.warns(td.DelfiWarning, match=r"drifts.* times as wide"):
        td.Prior.from_samples("root", burn_in=0)
    assert_right(td.Prior.from_samples("root", burn_in=burn_in), shift=0.3, width=0.15)


def test_sound_chains_are_left_whole():
    chains = [prepared_chain(markov(2000, memory=0.95, seed=seed), ["a", "b"]) for seed in range(100)]
    assert sum(len(chain.samples) < 2000 or bool(drift_warnings(chain)) for chain in chains) <= 2


@pytest.mark.parametrize("weights", ["none", "counts", "normalised counts", "importance"])
@pytest.mark.parametrize(("start", "length"), [(30, 20), (8, 400), (5, 2400)])
def test_the_burn_in_of_a_table_is_found(start, length, weights):
    theta, rng = markov(6000, memory=0.5), np.random.default_rng(1)
    theta[:length] += start * STD * np.linspace(1, 0, length)[:, None]
    table, counts = pd.DataFrame(theta, columns=["a", "b"]), rng.geometric(0.4, 6000)
    if weights != "none":
        table["weight"] = {"counts": counts, "importance": rng.uniform(1, 2, 6000)}.get(weights, counts / counts.sum())
    assert (theta.std(0) > 1.3 * STD).all()
    assert_right(td.Prior.from_samples(table))


@pytest.mark.parametrize("order", [["chain", "step"], ["step", "chain"]])
def test_each_chain_of_a_table_has_a_burn_in_of_its_own(order):
    chains = [pd.DataFrame(markov(1500, 30, 0.8, seed), columns=["a", "b"]).assign(chain=seed) for seed in range(4)]
    table = pd.concat(chains).rename_axis("step").reset_index().sort_values(order)
    table.to_csv("chain.csv", index=False)
    for burn_in in (None, 100):
        assert_right(td.Prior.from_samples("chain.csv", burn_in=burn_in))
    shifts = td.overlay({"truth": dict(zip("ab", samples().T, strict=True)), "chains": table}).shifts["chains"]
    assert shifts == pytest.approx({"a": 0, "b": 0}, abs=0.12)


def test_sorted_samples_are_not_taken_for_a_burn_in():
    table = pd.DataFrame(samples(), columns=["a", "b"]).assign(loglike=log_density(samples()))
    for source in (table.sort_values("a"), table.sort_values("loglike"), table.sort_values("b")[["a", "b"]].to_numpy()):
        assert len(prepared_chain(source, ["a", "b"]).samples) == 4000
    many = np.random.default_rng(0).normal(size=(4000, 20))
    for source in (table.sort_values("loglike")[["a", "b"]], many[np.argsort(-np.square(many).sum(1))]):
        with pytest.raises(td.InputError, match="sorted order.* burn_in=0"):
            td.Prior.from_samples(source)


def test_a_chain_that_never_settles_is_refused():
    theta = markov(4000, memory=0.5) + np.linspace(12, 0, 4000)[:, None] * STD
    with pytest.raises(td.InputError, match="has not settled.* burn_in"):
        td.Prior.from_samples(theta)


@pytest.mark.filterwarnings("ignore::torchdelfi.DelfiWarning")
@pytest.mark.slow
def test_a_config_cuts_and_renames_a_chain_and_says_what_it_found(cli, small_triangles):
    write_getdist("root", [markov(3000, 40, 0.95)])
    Path("simulator.py").write_text("def simulate(theta, rng):\n    return rng.normal(theta, 5)")
    config = "simulator: simulator.py:simulate\nobserved: [0, 0]\nsimulations: 40\n"
    Path("config.yaml").write_text(config + "prior: {a: {chain: root, burn_in: 0}, w: {chain: root, column: b}}")
    assert "drifts" in cli("train", "config.yaml", "--out", "whole")
    assert "drifts" in json.loads(Path("whole/summary.json").read_text())["warnings"][0]
    Path("config.yaml").write_text(config + "prior: {a: {chain: root, burn_in: 0.2}, w: {chain: root, column: b}}")
    printed = cli("train", "config.yaml", "--out", "cut")
    assert "drifts" not in printed and "2,400 samples from the GetDist chain root; without the first 20%" in printed
    assert_right(td.load("cut").prior, ("a", "w"), shift=0.4, width=0.2)
    Path("config.yaml").write_text(config + "prior: {a: {chain: root}, w: {chain: root, column: b}}")
    assert "as burn-in" in cli("train", "config.yaml", "--out", "found")
    assert_right(td.load("found").prior, ("a", "w"), shift=0.4, width=0.2)


@pytest.mark.parametrize("path", ["root", "root_1.txt", "root.paramnames", "dotted.2.txt", "dotted"])
def test_any_file_of_a_chain_stands_for_it(path):
    halves = np.array_split(samples()[samples()[:, 0].argsort()], 2)  # so that one file alone would be wrong
    halves = [np.random.default_rng(0).permutation(half) for half in halves]
    write_getdist("root", halves)
    write_getdist("dotted", halves, ".")
    assert_right(td.Prior.from_samples(path))


@pytest.mark.parametrize("path", ["mp", "mp/2026-01-01_500_", "mp/2026-01-01_500__1.txt"])
def test_montepython_has_scales_and_bounds_and_is_never_executed(path):
    Path("mp").mkdir()
    Path("mp/log.param").write_text(
        "open('executed', 'w')\n"
        "data.parameters['omega_b'] = [2.2, -1, None, 0.02, 0.01, 'cosmo']\n"
        "data.parameters['H0'] = [0, None, None, 0, 1, 'derived']\n"
        "# data.parameters['n_s'] = [0.96, None, None, 0.01, 1, 'cosmo']\n"
        "data.parameters['index'] = [-1.3, -1.3, -1.3, 0, 1, 'nuisance']  # fixed\n"
        "data.parameters['w'] = [-1, -1.0, None, 0.1, 1, 'nuisance']\n"
    )
    Path("mp/2026-01-01_500_.paramnames").write_text("omega_b \t 10^{-2}\\omega_b\nw \t w\nH0 \t H0\n")
    rng = np.random.default_rng(0)
    rows = np.c_[
        np.ones((3000, 2)), rng.normal(2.237, 0.015, 3000), abs(rng.normal(0, 0.1, 3000)) - 1, rng.random(3000)
    ]
    np.savetxt("mp/2026-01-01_500__1.txt", rows, footer="1 2.5 2.2", comments="")
    Path("mp/2026-01-01_500__1.txt").write_text(Path("mp/2026-01-01_500__1.txt").read_text().rstrip())  # still running
    prior = td.Prior.from_samples(path)
    assert prior.names == ("omega_b", "w") and prior.low.tolist() == [-np.inf, -1] and not Path("executed").exists()
    np.testing.assert_allclose(prior.sample((20_000,), seed=0).mean(0), [0.02237, 0.0798 - 1], rtol=4e-3)


def write_montepython(theta, temperature=1, name="2026-01-01_500__1.txt"):
    """The columns are the varied parameters, the derived ones, and then those that a likelihood derives."""
    Path("mp").mkdir(exist_ok=True)
    Path("mp/log.param").write_text(
        "data.parameters['double'] = [0, None, None, 0, 0.01, 'derived_lkl']\n"
        "data.parameters['a'] = [0.3, None, None, 0.02, 1, 'cosmo']\n"
        "data.parameters['triple'] = [0, None, None, 0, 0.1, 'derived']\n"
        "data.parameters['b'] = [-1, None, None, 0.1, 1, 'nuisance']\n"
    )
    minus_log = -log_density(theta) / temperature
    np.savetxt(f"mp/{name}", np.c_[np.ones(len(theta)), minus_log, theta, 30 * theta[:, 0], 2 * theta[:, 1]])


def test_montepython_s_parameters_that_a_likelihood_derives():
    write_montepython(samples())
    assert_right(td.Prior.from_samples("mp"))
    np.testing.assert_allclose(prepared_chain("mp", ["triple", "double"]).samples, samples() * [3, 2])


def test_montepython_s_temperature():
    write_montepython(MEAN + 2 * (samples(8000) - MEAN), temperature=4)
    assert_right(td.Prior.from_samples("mp", temperature=4))
    with Path("mp/log.param").open("a") as file:
        file.write("data.command_line.temperature = 4.0\n")
    assert_right(td.Prior.from_samples("mp"))


@pytest.mark.parametrize(("lost", "rows"), [(1, 100), (3, 99), (40, 99)])
def test_a_last_row_without_a_line_break_counts_if_it_is_whole(lost, rows):
    write_montepython(samples(100))
    (path := Path("mp/2026-01-01_500__1.txt")).write_text(path.read_text()[:-lost])
    assert len(prepared_chain("mp", None).samples) == rows


def test_a_restarted_montepython_chain_counts_once():
    write_montepython(samples()[:1000])
    write_montepython(samples(), name="2026-01-02_2000__1.txt")
    np.testing.assert_array_equal(prepared_chain("mp", None).samples, samples())


def write_cosmosis(sampler, columns, rows, footer="", a="0.0 0.3 1.0"):
    values = f"## START_OF_VALUES_INI\n## [cosmo]\n## a = {a}\n## h = 0.7\n## \n## [dark]\n## b = -3 -1 1 ; wide\n"
    priors = "## END_OF_VALUES_INI\n## START_OF_PRIORS_INI\n## [dark]\n## b = uniform -2 5\n## END_OF_PRIORS_INI"
    header = f"#cosmo--a\tdark--b\tCOSMO--SIGMA_8\t{columns}\n#sampler={sampler}\n#n_varied=2\n{values}{priors}"
    np.savetxt("chain.txt", np.insert(rows, 2, np.nan, 1), header=header, footer=footer, comments="", delimiter="\t")


def test_cosmosis_chains_of_each_kind():
    theta, log_weights = weighted()
    write_cosmosis("emcee", "prior\tpost", np.c_[samples(), np.zeros((4000, 2))])
    assert_right(prior := td.Prior.from_samples("chain.txt"))
    assert (prior.low.tolist(), prior.high.tolist()) == ([0, -2], [1, 1])
    assert_right(td.Prior.from_samples("chain.txt", ["cosmo--a", "B"]), ("cosmo--a", "B"))
    write_cosmosis("nautilus", "log_weight", np.c_[theta, log_weights][theta[:, 1] > -2])
    assert_right(td.Prior.from_samples("chain.txt"))
    last = np.c_[theta, np.exp(log_weights)][theta[:, 1] > -2]
    write_cosmosis("multinest", "weight", np.vstack([last + [0.1, 0, 0], last]), f"#nsample={len(last)}")
    assert_right(td.Prior.from_samples("chain.txt"))
    write_cosmosis("grid", "prior\tpost", np.c_[samples(), np.zeros((4000, 2))])
    with pytest.raises(td.InputError, match="sampler grid"):
        td.Prior.from_samples("chain.txt")


@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")])
def test_a_cosmosis_range_without_a_start(encoding, newline):
    write_cosmosis("emcee", "prior\tpost", np.c_[samples(), np.zeros((4000, 2))], a="0.1 0.9")
    Path("chain.txt").write_text(Path("chain.txt").read_text(), encoding, newline=newline)
    assert_right(prior := td.Prior.from_samples("chain.txt"))
    assert (prior.low.tolist(), prior.high.tolist()) == ([0.1, -2], [0.9, 1])


def test_only_the_last_iteration_of_cosmosis_s_pmc_counts():
    theta, log_weights = weighted()
    last = np.c_[theta, np.zeros((8000, 3)), np.where(theta[:, 1] > -2, log_weights, -np.inf)]
    first = last[:500] + [0.1, 0, 0, 0, 0, 10]  # a poor proposal, with a few huge weights
    write_cosmosis("pmc", "component\tprior\tpost\tlog_weight", np.vstack([first, last]), "#nsample=8000")
    assert_right(td.Prior.from_samples("chain.txt"))


@pytest.mark.slow
def test_emcee_s_file_sampler_and_array():
    backend = emcee.backends.HDFBackend("emcee.h5")
    sampler = emcee.EnsembleSampler(40, 2, log_density, vectorize=True, backend=backend)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(samples(40) + 20 * STD, 400)
    backend.grow(300, None)  # as a run that was cut short leaves it
    for form in ("emcee.h5", sampler, sampler.get_chain()):
        assert_right(td.Prior.from_samples(form, ["a", "b"], burn_in=150), shift=0.2, width=0.1)
    assert_right(td.Prior.from_samples("emcee.h5", ["a", "b"]), shift=0.2, width=0.1)


def test_every_walker_counts_where_a_long_chain_is_thinned():
    walkers = samples(100_000).reshape(2500, 40, 2)
    walkers[:, 2::5] += STD  # those that every fifth row would hit
    walkers -= STD / 5
    assert_right(td.Prior.from_samples(walkers, ["a", "b"]), width=0.1)


def nested_run(live=500, steps=7000):
    """Exact nested sampling of the Gaussian under a prior that is uniform within 100 sigma of it."""
    rng = np.random.default_rng(0)

    def within(radius):
        angle = rng.uniform(0, 2 * np.pi)
        return radius * np.sqrt(rng.random()) * np.array([np.cos(angle), np.sin(angle)])

    z, births, dead = np.array([within(100) for _ in range(live)]), np.full(live, -1e30), []
    for _ in range(steps):
        worst = np.square(z).sum(1).argmax()
        dead.append([*(MEAN + STD * z[worst]), level := -0.5 * z[worst] @ z[worst], births[worst]])
        z[worst], births[worst] = within(np.hypot(*z[worst])), level
    return np.array(dead), np.c_[MEAN + STD * z, -0.5 * np.square(z).sum(1), births]


@pytest.mark.slow
def test_polychord_multinest_and_anesthetic(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, Path("own code")])
    dead, live = nested_run()
    np.savetxt("pc_dead-birth.txt", dead)
    np.savetxt("pc_phys_live-birth.txt", live)
    Path("pc.paramnames").write_text("a A\nb B\n")
    Path("pc.ranges").write_text("a -1.7 2.3\n")
    np.savetxt("mn-dead-birth.txt", np.c_[dead, np.ones((len(dead), 2))])
    np.savetxt("mn-phys_live-birth.txt", np.c_[live, np.ones(len(live))])
    prior = td.Prior.from_samples("pc_dead-birth.txt")
    assert_right(prior)
    assert prior.low.tolist() == [-1.7, -np.inf]
    assert "anesthetic" not in sys.modules  # which would change pandas for the user's whole program
    script = "import anesthetic, torchdelfi as td; print(td.Prior.from_samples(anesthetic.read_chains('pc'))"
    means = subprocess.check_output([sys.executable, "-c", script + ".sample((20_000,), seed=0).mean(0).tolist())"])
    np.testing.assert_allclose(json.loads(means), prior.sample((20_000,), seed=0).mean(0), atol=0.02)
    Path("torn_dead-birth.txt").write_text("1 2 3 4\n5 6\n")
    with pytest.raises(td.InputError, match="cannot read .*torn"):
        td.Prior.from_samples("torn")
    assert_right(td.Prior.from_samples("mn-", ["a", "b"]))
    with pytest.raises(td.InputError, match="has no burn-in"):
        td.Prior.from_samples("pc", burn_in=0.3)

    theta, log_weights = weighted()
    np.savetxt("plain-.txt", np.c_[np.exp(log_weights), -2 * log_density(theta), theta])
    Path("plain-post_equal_weights.dat").touch()
    assert_right(td.Prior.from_samples("plain-.txt"), ("theta_1", "theta_2"))


@pytest.mark.slow
def test_a_periodic_parameter_stays_one_through_getdist_and_a_run_folder(cli, small_triangles):
    Path("simulator.py").write_text(
        "import numpy as np\ndef simulate(theta, rng):\n"
        "    return rng.normal([np.cos(np.radians(theta[0])), np.sin(np.radians(theta[0]))], 0.09)"
    )
    Path("config.yaml").write_text(
        "simulator: simulator.py:simulate\nobserved: [1, 0.01]\nprior: {phi: {uniform: [0, 360], periodic: true}}\n"
        "simulations: 400\nrounds: 1"
    )
    cli("train", "config.yaml", "--out", "run")
    assert loadMCSamples("./run/chain", no_cache=True).ranges.periodic == {"phi"}
    for form in ("run", td.load("run").posterior().to_getdist()):
        prior = td.Prior.from_samples(form)
        angles = (prior.sample((5000,), seed=0) + 180) % 360 - 180
        assert prior.periodic == ("phi",) and abs(angles.mean() - 0.6) < 1 and abs(angles.std() - 5.2) < 0.8


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (samples(), {"burn_in": 1.5}, "burn_in must be"),
        (samples(), {"temperature": 2}, "only for MontePython"),
        (samples(), {"temperature": 0}, "positive number"),
        (samples(), {"burn_in": 5000}, "effective samples"),
        (np.zeros((3, 3, 3, 3)), {}, "steps, walkers, parameters"),
        ({"a": samples()[:, 0], "weight": samples()[:, 0], "log_weight": samples()[:, 1]}, {}, "several columns"),
        (".", {}, "none that has names"),
    ],
)
def test_what_cannot_be_read_is_named(source, options, message):
    with pytest.raises(td.InputError, match=message):
        td.Prior.from_samples(source, **options)


def test_a_list_of_unnamed_distributions(model):
    pieces = [stats.uniform(-1, 2), torch.distributions.Normal(0.0, 0.5)]
    assert td.Prior(pieces).names == ("theta_1", "theta_2") and td.Prior(pieces, ["x", "y"]).low[0] == -1
    assert td.Prior([{"x": stats.norm()}, *pieces]).names == ("x", "theta_1", "theta_2")
    assert model.posterior(prior=pieces).prior.high.tolist() == [1, np.inf]


def test_a_constrained_prior_is_normalised_and_can_be_fixed_and_renamed():
    square = dict.fromkeys("abc", stats.uniform(0, 1))
    prior = td.Prior(square, constraints=["a + b < 1", "0.5 < sqrt(a + b)"])
    drawn = prior.sample((20_000,), seed=0)
    assert drawn[:, :2].sum(1).min() > 0.25 and drawn[:, :2].sum(1).max() < 1
    assert prior.log_prob([[0.3, 0.3, 0.9], [0.7, 0.7, 0.9]]).exp().tolist() == pytest.approx([32 / 15, 0], rel=0.01)
    assert td.Prior(prior, ["b", "x", "y"]).constraints == ["b + x < 1", "0.5 < sqrt(b + x)"]
    rest = td.Parameters(prior, fixed={"b": 0.6}, nuisances=["c"]).inferred
    assert rest.log_prob([[0.3], [0.5]]).exp().tolist() == pytest.approx([2.5, 0], rel=0.01)
    for formula, message in (("a + d < 1", "unknown parameter"), ("a + b", "inequality"), ("a > 2", "keep 0.0e")):
        with pytest.raises(td.InputError, match=message):
            td.Prior(square, constraints=[formula])


@pytest.mark.parametrize("estimator", ["mdn", "gmm"])
@pytest.mark.slow
def test_the_constraints_of_a_config_cut_the_simulations_the_posterior_and_the_evidence(
    estimator, cli, small_triangles
):
    Path("simulator.py").write_text(
        f"import numpy as np\ndef f(theta, rng):\n    return rng.normal(theta @ np.array({MATRIX.T.tolist()}), {NOISE})"
    )
    Path("config.yaml").write_text(
        f"simulator: simulator.py:f\nobserved: {OBSERVED.tolist()}\n"
        f"prior: {{a: {{normal: [0, 1]}}, b: {{normal: [0, 1]}}}}\n"
        f"constraints: [a + b < 0.2]\nsimulations: 1500\nestimator: {estimator}"
    )
    cli("train", "config.yaml", "--out", "run")
    assert td.Store("run/simulations").read()["theta"].sum(1).max() < 0.2
    theta = np.random.default_rng(0).normal(size=(400_000, 2))
    theta = theta[theta.sum(1) < 0.2]
    likelihoods = stats.norm.pdf(OBSERVED, theta @ MATRIX.T, NOISE).prod(1)
    model = td.load("run")
    with warnings.catch_warnings(action="ignore"):
        posterior, flat = model.posterior(), model.posterior(prior=dict.fromkeys("ab", stats.uniform(-3, 6)))
    np.testing.assert_allclose(posterior.chain.mean(0), np.average(theta, 0, likelihoods), atol=0.07)
    assert posterior.log_evidence.value == pytest.approx(np.log(likelihoods.mean()), abs=0.2)
    assert flat.chain.sum(1).max() < 0.2


def test_a_store_knows_its_constraints():
    td.train(linear, td.Prior(PRIOR, constraints=["a < b"]), 60, store="store")
    with pytest.raises(td.StoreError, match="another prior"):
        td.train(linear, PRIOR, 60, store="store")
