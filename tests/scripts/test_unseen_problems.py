"""The likelihoods of the unseen problems, against their simulators."""

import numpy as np
import pytest
from benchmarks.unseen_problems import UNSEEN


@pytest.mark.parametrize("number", range(len(UNSEEN)))
def test_the_score_at_the_truth_has_mean_zero(number):
    """Truths come from the whole prior. Cases go by number, so that a run does not show what the problems are."""
    box, rng = list(UNSEEN.values())[number], np.random.default_rng(number)
    low, high = np.array(list(box.bounds.values())).T
    steps, scores = np.diag(1e-6 * (high - low)), []
    for theta in rng.uniform(low, high, (150, len(low))):
        log_likelihood = box.likelihood_of(box.simulator(theta, rng))
        above, below = log_likelihood(np.vstack([theta + steps, theta - steps])).reshape(2, -1)
        scores.append(above - below)
    assert (np.abs(np.mean(scores, 0)) < 4 * np.std(scores, 0) / np.sqrt(len(scores))).all()
