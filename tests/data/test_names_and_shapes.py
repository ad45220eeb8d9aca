"""Data keep their names and shapes, from the simulator to the checkpoint."""

import numpy as np
import pandas as pd
import pytest
import torch
from astropy.table import Table
from cases import MATRIX, NOISE, OBSERVED, PRIOR, assert_moments, draws, exact, linear
from hypothesis import given
from hypothesis import strategies as st
from released import Counted
from scipy import stats

import torchdelfi as td
from torchdelfi.data.reading import many_simulations, observation, one_simulation
from torchdelfi.io.observed import ObservationFile

NAMES = ["x", "y", "z"]
ROW = np.dtype([(name, float) for name in NAMES])
SEEN = pd.Series(OBSERVED, NAMES)


def values_at(model, observed):
    return model.log_likelihood([[0.5, -0.4], [0.0, 0.3]], observed)


@pytest.fixture(scope="module")
def suite():
    theta, data = draws(300)
    return pd.DataFrame(theta, columns=["a", "b"]), pd.DataFrame(data, columns=NAMES)


@pytest.fixture(scope="module")
def expected():
    """From plain arrays in the right order."""
    model = td.fit(*draws(300), PRIOR)
    assert_moments(model.posterior(OBSERVED), *exact())
    return values_at(model, OBSERVED)


@pytest.fixture(scope="module")
def named(suite, tmp_path_factory):
    td.fit(*suite, PRIOR).save(path := tmp_path_factory.mktemp("named") / "model")
    return td.load(path)


@pytest.mark.parametrize(
    "reorder",
    [
        lambda theta: theta[["b", "a"]],
        lambda theta: theta[["b", "a"]].assign(file="sim.h5").rename(columns=str.upper),
        lambda theta: {"b": theta["b"].to_numpy(), "a": torch.tensor(theta["a"].to_numpy())},
        lambda theta: theta[["b", "a"]].to_records(index=False),
        lambda theta: Table.from_pandas(theta[["b", "a"]]),
        lambda theta: theta.sample(frac=1, random_state=0).sort_index(),
    ],
)
def test_parameters_are_matched_by_name(reorder, suite, expected):
    torch.testing.assert_close(values_at(td.fit(reorder(suite[0]), suite[1], PRIOR), OBSERVED), expected)


@pytest.mark.slow
def test_parameters_by_name_wherever_they_are_taken(named, suite):
    theta, posterior = suite[0][:5], named.posterior(SEEN)
    assert torch.equal(posterior.log_prob(theta[["b", "a"]]), posterior.log_prob(theta.to_numpy()))
    assert named.log_likelihood({"b": -0.4, "a": 0.5}, SEEN) == named.log_likelihood([0.5, -0.4], SEEN)
    assert named.prior.log_prob(pd.Series({"b": 2.0, "a": 0.0})).shape == ()
    new_theta, new_data = draws(100, 1)
    swapped = pd.DataFrame(new_theta[:, ::-1], columns=["b", "a"]), pd.DataFrame(new_data[:, ::-1], columns=NAMES[::-1])
    assert td.check(named, *swapped)[0].values == td.check(named, new_theta, new_data)[0].values
    with pytest.raises(td.InputError, match="one column named 'b'; it has beta instead"):
        td.fit(suite[0].rename(columns={"b": "beta"}), suite[1], PRIOR)


def test_a_prior_without_names_takes_a_table_by_position(suite, expected):
    prior = torch.distributions.Normal(torch.zeros(2), torch.ones(2))
    torch.testing.assert_close(values_at(td.fit(*suite, prior), OBSERVED), expected)


@pytest.mark.parametrize(
    "observed",
    [
        SEEN[::-1],
        SEEN[::-1].to_frame(),
        SEEN[::-1].to_frame().T,
        SEEN[::-1].to_frame().T.to_records(index=False)[0],
        Table.from_pandas(SEEN[::-1].to_frame().T)[0],
        dict(SEEN[::-1]),
        pd.Series(OBSERVED),
        list(OBSERVED),
    ],
    ids=["series", "column", "row", "record", "astropy", "dict", "no names", "flat"],
)
def test_a_checkpoint_matches_an_observation_by_name(observed, named, expected):
    torch.testing.assert_close(values_at(named, observed), expected)


def test_other_names_are_refused(named):
    with pytest.raises(td.InputError, match="one column named 'x'; it has x_1 instead"):
        named.posterior(SEEN.rename({"x": "x_1"}))


@pytest.mark.parametrize("columns", [[0.01, 0.02, 0.05], [10, 20, 30], [0, 1, 2]])
def test_numbers_can_be_names(columns, suite, expected):
    model = td.fit(suite[0], suite[1].set_axis(columns, axis=1), PRIOR)
    torch.testing.assert_close(values_at(model, pd.Series(OBSERVED, columns)[::-1]), expected)


def test_the_names_of_the_first_observation_hold_for_later_ones(expected):
    torch.testing.assert_close(values_at(td.fit(*draws(300), PRIOR, observed=SEEN), SEEN[::-1]), expected)


def test_rows_are_paired_by_label(suite, expected):
    theta, data = suite
    torch.testing.assert_close(values_at(td.fit(theta, data.sample(frac=1, random_state=0), PRIOR), SEEN), expected)
    theta, data = theta.rename(index="LH_{}".format), data.rename(index="sim_{}".format).sort_index()
    model = td.fit(theta, {"x": data["x"], "yz": data[["y", "z"]][::-1]}, PRIOR)
    torch.testing.assert_close(values_at(model, {"x": OBSERVED[0], "yz": OBSERVED[1:]}), expected)
    with pytest.raises(td.InputError, match="no row for LH_7"):
        td.fit(theta, data.rename(index={"sim_7": "sim_700"}), PRIOR)


@pytest.mark.parametrize(
    ("form", "observed"),
    [
        (lambda x: {"x": x[0], "rest": x[1:]}, {"rest": OBSERVED[1:], "x": OBSERVED[0]}),
        (lambda x: dict(zip(NAMES, x, strict=True)), SEEN[::-1]),
        (lambda x: pd.Series(x, NAMES), SEEN[::-1]),
        (lambda x: pd.DataFrame({"value": x}, NAMES), pd.DataFrame({"value": SEEN[::-1]})),
        (lambda x: np.array(tuple(x), ROW), dict(SEEN[::-1])),
        (lambda x: np.array([x[0] + 1j * x[1], x[2]]), [OBSERVED[0] + 1j * OBSERVED[1], OBSERVED[2]]),
    ],
    ids=["dict", "dict of numbers", "series", "frame", "record", "complex"],
)
def test_each_form_of_output_gives_the_plain_result(form, observed, tmp_path):
    plain = td.train(linear, PRIOR, 100, observed=OBSERVED, rounds=1)
    model = td.train(lambda theta, rng: form(linear(theta, rng)), PRIOR, 100, observed=observed, rounds=1)
    model.save(tmp_path / "model")
    for own in (None, observed):
        torch.testing.assert_close(values_at(td.load(tmp_path / "model"), own), values_at(plain, OBSERVED))


def test_a_batched_simulator_may_return_a_dict_and_a_score_gets_the_observation_in_its_order():
    def simulator(theta, rng):
        return dict(zip(NAMES, linear(theta, rng).T, strict=True))

    score = td.GaussianScore(lambda theta: torch.from_numpy(MATRIX) @ theta, np.full(3, NOISE**2))
    model = td.train(simulator, PRIOR, 500, observed=dict(SEEN[::-1]), rounds=1, compressor=score, batched=True)
    np.testing.assert_allclose(model.compressor.fisher.fiducial, exact()[0], atol=1e-6)
    assert_moments(model.posterior(), *exact())


def test_another_models_compressor_takes_its_columns_by_name(suite):
    first = td.fit(*suite, PRIOR, observed=SEEN, compressor="linear")
    second = td.fit(suite[0], suite[1][NAMES[::-1]], PRIOR, observed=SEEN, compressor=first.compressor)
    assert torch.equal(first.observed_summary, second.observed_summary)
    assert first.posterior().log_evidence.value == pytest.approx(second.posterior().log_evidence.value, abs=0.1)


@pytest.mark.parametrize("shape", [(2, 30), (3, 20), (30, 3), (2, 3, 10)])
def test_an_observation_of_another_shape_is_refused_at_the_first_simulation(shape):
    simulator = Counted(lambda theta, rng: rng.normal(theta, 1, (30, 2)))
    with pytest.raises(td.InputError) as refusal:
        td.train(simulator, PRIOR, observed=np.ones(shape))
    assert str(shape) in str(refusal.value) and "(30, 2)" in str(refusal.value) and simulator.calls == 1


@pytest.mark.parametrize(
    ("simulated", "observed"), [((30, 2), (60,)), ((30, 2), (60, 1)), ((60,), (30, 2)), ((3, 10, 2), (30, 2))]
)
def test_flattened_values_are_refused_as_their_order_is_ambiguous(simulated, observed):
    with pytest.raises(td.InputError, match="ambiguous"):
        td.train(lambda theta, rng: rng.normal(theta[0], 1, simulated), PRIOR, 100, observed=np.ones(observed))


def test_every_route_refuses_a_flat_observation_and_takes_axes_of_length_one(tmp_path):
    theta = draws(100)[0]
    data = np.random.default_rng(0).normal(theta[:, None], 1, (100, 3, 2))
    model, flat = td.fit(theta, data, PRIOR), data.reshape(100, 6, order="F")
    np.savetxt(tmp_path / "flat.txt", flat[0])
    np.savetxt(tmp_path / "shaped.txt", data[0])
    for call in (
        lambda: model.posterior(flat[0]),
        lambda: model.posterior(ObservationFile(tmp_path / "flat.txt")),
        lambda: model.posterior(flat[:4], independent=True),
        lambda: model.posteriors(flat),
        lambda: td.fit(theta, flat, PRIOR, compressor=model.compressor),
    ):
        with pytest.raises(td.InputError, match="ambiguous"):
            call()
    for same in (data[:1], ObservationFile(tmp_path / "shaped.txt")):
        torch.testing.assert_close(values_at(model, same), values_at(model, data[0]))


def test_a_flat_observation_of_a_dict_is_refused():
    with pytest.raises(td.InputError, match="must be a dict with the parts x, rest.*ambiguous"):
        td.train(lambda theta, rng: {"x": theta[0], "rest": rng.normal(theta)}, PRIOR, 100, observed=OBSERVED)


def test_an_observation_of_another_length_is_refused_once_the_simulations_keep_theirs():
    simulator = Counted(lambda theta, rng: rng.normal(theta, 1, (30, 2)))
    with pytest.raises(td.InputError, match=r"\(29, 2\).*\(30, 2\)"):
        td.train(simulator, PRIOR, observed=np.ones((29, 2)), compressor=lambda rows: rows.mean(0))
    assert simulator.calls == 8


@pytest.mark.parametrize("compressor", ["none", (lambda data: data, "none")])
def test_too_many_summaries_are_refused_at_the_first_simulation(compressor):
    simulator = Counted(lambda theta, rng: rng.normal(size=201))
    with pytest.raises(td.InputError, match="number of summaries must be between 1 and 200"):
        td.train(simulator, PRIOR, compressor=compressor)
    assert simulator.calls == 1


def test_a_simulator_that_changes_its_names_is_stopped():
    keys = iter(["x"] * 40 + ["y"])
    with pytest.raises(td.SimulatorError, match="simulation 40 must have one part named 'x'; it has y"):
        td.train(lambda theta, rng: {next(keys): linear(theta, rng)}, PRIOR)


RATE = {"rate": stats.gamma(6, scale=1), "centre": stats.norm()}


def objects(theta, rng):
    """A Poisson number of them, which is none now and then."""
    count = rng.poisson(theta[0])
    return pd.DataFrame({"position": rng.normal(theta[1], 1, count), "kind": rng.integers(0, 2, count)})


def totals(catalogue):
    assert list(catalogue.dtypes) == [float, int]
    return {"count": len(catalogue), "mean": catalogue["position"].sum() / (1 + len(catalogue))}


def assert_conjugate(posterior, catalogue):
    count = len(catalogue)
    rate = stats.gamma(6 + count, scale=0.5)
    mean, std = [rate.mean(), catalogue["position"].sum() / (1 + count)], [rate.std(), (1 + count) ** -0.5]
    assert_moments(posterior, np.array(mean), np.array(std), shift=0.35, width=0.2)


@pytest.mark.slow
def test_a_function_reduces_a_catalogue_whose_length_varies(tmp_path):
    observed, other = (objects([7, 0.5], np.random.default_rng(seed)) for seed in (0, 3))
    options = {"observed": observed[["kind", "position"]], "compressor": totals, "rounds": 1}
    with pytest.raises(KeyboardInterrupt):
        td.train(Counted(objects, 20), RATE, 800, store=tmp_path / "store", **options)
    model = td.train(rest := Counted(objects), RATE, 800, store=tmp_path / "store", **options)
    assert rest.calls == 780 + 3 and model.record.failures == 0
    model.save(tmp_path / "model")
    assert_conjugate(td.load(tmp_path / "model").posterior(), observed)
    assert len(other) != len(observed)
    assert_conjugate(td.load(tmp_path / "model", compressor=totals).posterior(other), other)

    stored = td.Store(tmp_path / "store").read()
    assert min(map(len, stored["data"])) == 0
    again = objects(stored["theta"][9].numpy(), np.random.default_rng(int(stored["seed"][9])))
    pd.testing.assert_frame_equal(stored["data"][9], again)
    refit = td.fit(stored["theta"], stored["data"], RATE, compressor=totals)
    assert torch.equal(refit.training.x, model.training.x)
    assert torch.equal(refit.compressor([observed, other])[0], model.observed_summary)


def test_a_catalogue_may_fall_short_long_after_the_first_simulations():
    def capped(theta, rng):
        return rng.normal(theta, 3, (20 - (theta[0] > 2), 2))

    model = td.train(capped, PRIOR, 400, observed=np.zeros((20, 2)), rounds=1, compressor=lambda rows: rows.mean(0))
    assert "any number of rows" in repr(model) and model.record.failures == 0
    for length in (20, 19):
        assert_moments(model.posterior(np.zeros((length, 2))), [0, 0], [(1 + 20 / 9) ** -0.5] * 2)


def test_a_function_that_was_written_for_arrays_still_gets_them(suite, expected):
    model = td.fit(*suite, PRIOR, compressor=lambda data: data.reshape(3, 1)[:, 0])
    torch.testing.assert_close(values_at(model, SEEN[::-1]), expected)


def test_a_failed_simulation_in_a_list_is_none(suite):
    rows = [None if i % 10 == 0 else dict(row) for i, row in suite[1].iterrows()]
    assert td.fit(suite[0], rows, PRIOR).record.failures == 30


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"x": np.ones(300), "y": np.ones(299)}, "same number of simulations"),
        (pd.DataFrame({"x": np.ones(300), "file": "sim.h5"}), "column 'file' of the data must hold numbers"),
        ([[np.ones(2), np.ones(3)]] * 300, "give them names, in a dict"),
        ([np.ones((4, 2))] * 299 + [np.ones((4, 3))], r"simulation 299 of the data has shape \(4, 3\)"),
    ],
)
def test_unclear_data_are_refused(data, message, suite):
    with pytest.raises(td.InputError, match=message):
        td.fit(suite[0], data, PRIOR)


@pytest.mark.parametrize(
    "value",
    [
        np.arange(6, dtype=np.int32).reshape(2, 3),
        np.array([(1, (0.5, 2.0), True)] * 3, [("id", "i8"), ("position", "f4", 2), ("good", "?")]),
        torch.arange(4.0).reshape(2, 2),
        pd.Series([1.5, 2.0], [0.1, 0.2]),
        pd.DataFrame({"n": [1, 2], "flag": [True, False]}, ["low", "high"]),
        Table({"z": [0.1, 0.2], "n": [3, 4]}),
        np.array([1 + 2j, 3j], np.complex64),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_simulation_comes_back_as_it_was_returned(value):
    data = one_simulation({"part": value}, "it")
    back = data.restore(**data.stored()).simulation(0)["part"]
    assert type(back) is type(value) and repr(back) == repr(value)


@given(st.permutations(range(4)), st.permutations(range(3)), st.lists(st.integers(0, 3), min_size=2, max_size=4))
def test_no_order_of_parts_or_columns_changes_the_values(columns, parts, lengths):
    def simulation(length):
        table = pd.DataFrame(np.arange(4.0 * length).reshape(length, 4), columns=list("pqrs"))
        return {"table": table, "map": np.arange(6.0).reshape(2, 3), "number": float(length)}

    data = many_simulations([simulation(length) for length in lengths], "the data")
    own = simulation(lengths[1])
    own["table"] = own["table"].iloc[:, list(columns)]
    matched = observation({list(own)[i]: list(own.values())[i] for i in parts}, data.layout)
    assert torch.equal(matched.packed()[0], data[1:2].packed()[0])
