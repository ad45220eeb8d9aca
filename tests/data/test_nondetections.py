"""NaN in the observation is left out only where the simulations do not have it as an outcome."""

import numpy as np
import pytest
from cases import assert_moments
from scipy import stats

import torchdelfi as td

PRIOR, OBSERVED = {"flux": stats.norm(1, 2)}, [np.nan, 1.5]


def two_bands(theta, rng):
    deep, shallow = rng.normal(theta[0], [0.2, 1.0])
    return [deep if deep > 1 else np.nan, shallow]


def suite(simulator, size=200):
    rng = np.random.default_rng(0)
    theta = rng.normal(1, 2, (size, 1))
    return theta, [simulator(point, rng) for point in theta]


def test_a_non_detection_without_gaps_is_refused_by_every_route(tmp_path):
    def by_asking():
        batch = (run := td.Run(tmp_path, PRIOR, 100, observed=OBSERVED)).ask()
        run.tell(batch.ids, suite(two_bands, len(batch))[1])
        run.ask()

    for route in (
        lambda: td.train(two_bands, PRIOR, 100, observed=OBSERVED),
        lambda: td.fit(*suite(two_bands), PRIOR, observed=OBSERVED),
        by_asking,
    ):
        with pytest.raises(td.InputError, match="NaN at flat index 0.*gaps=True"):
            route()
    assert td.fit(*suite(two_bands), PRIOR, observed=OBSERVED, gaps=True).layout.has_gaps


def test_a_rare_non_detection_is_found_where_workers_reduce_the_data():
    late = td.train(lambda theta, rng: rng.normal(theta), PRIOR, 800).training.theta[-1, 0].item()

    def spectrum(theta, rng):
        return np.append(np.nan if theta[0] == late else 1.0, rng.normal(theta[0], 1, 30))

    with pytest.raises(td.InputError, match="gaps=True"):
        td.train(spectrum, PRIOR, 800, observed=np.append(np.nan, np.ones(30)), rounds=1, timeout=600)


@pytest.mark.parametrize(
    ("simulator", "options"),
    [
        (lambda theta, rng: rng.normal(theta[0], [0.2, 1.0]), {}),
        (lambda theta, rng: [np.nan, rng.normal(theta[0])], {}),
        (lambda theta, rng: rng.normal(theta[0], [0.2, 1.0]) * (np.nan if rng.random() < 0.2 else 1), {}),
        (two_bands, {"keep": [False, True]}),
    ],
    ids=["never", "always", "in failures", "cut"],
)
def test_a_value_that_the_observation_merely_lacks_is_left_out(simulator, options):
    for model in (
        td.train(simulator, PRIOR, 600, observed=OBSERVED, rounds=1, **options),
        td.fit(*suite(simulator, 600), PRIOR, observed=OBSERVED, **options),
    ):
        assert_moments(model.posterior(), 1.4, 0.8**0.5)
