"""The rule, the measure of information, the focus and stepwise regression, against closed forms and peers."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from torchdelfi.selection.focus import focus_of
from torchdelfi.selection.information import information
from torchdelfi.selection.rule import choose, is_better
from torchdelfi.stats.stepwise import stepwise

ROWS = torch.arange(1000)


def told(theta, *summaries):
    return float(information(torch.tensor(theta), torch.tensor(np.column_stack(summaries)), ROWS).mean())


@pytest.mark.parametrize("seed", range(20))
def test_the_rule_is_a_paired_t_test(seed):
    rng = np.random.default_rng(seed)
    old = rng.normal(0, 50, 200)
    new = old + rng.normal(0.14, 1, 200)
    assert is_better(torch.tensor(new), torch.tensor(old), ROWS[:200]) == (stats.ttest_rel(new, old).statistic > 2)


def test_rows_that_share_their_noise_count_once():
    gains = torch.tensor(np.random.default_rng(0).normal(size=20))
    gains = (gains - gains.mean() + 0.2).repeat_interleave(50)
    assert is_better(gains, 0 * gains, ROWS) and not is_better(gains, 0 * gains, ROWS // 50)


def test_the_rule_stays_with_the_simplest_of_equals_and_passes_over_a_worse_one():
    noise = torch.tensor(np.random.default_rng(0).normal(size=1000))
    scores = {"simple": 0 * noise, "worse": noise - 1, "better": noise + 1, "as good": noise.flip(0) + 1}
    assert choose(scores, scores.get, ROWS) == "better"


def test_neither_a_negligible_gain_nor_one_outlier_nor_a_missing_row_decides():
    zeros = torch.zeros(1000).double()
    assert not is_better(zeros + 1e-4, zeros, ROWS)
    assert is_better((zeros + 0.1).index_fill(0, ROWS[:1], -1e9), zeros, ROWS)
    assert is_better((zeros + 0.1).index_fill(0, ROWS[::2], torch.nan), zeros, ROWS)


@pytest.mark.parametrize("noise", [3.0, 0.3, 1e-3])
def test_the_information_of_a_linear_gaussian_has_no_cap(noise):
    """At the least noise it is 20 nats, where a mean over the simulations would stop at ln 1000 = 7."""
    rng = np.random.default_rng(0)
    theta, slopes = rng.normal(size=(1000, 3)), rng.normal(size=(3, 3))
    exact = 0.5 * np.linalg.slogdet(np.eye(3) + slopes @ slopes.T / noise**2)[1]
    assert told(theta, rng.normal(theta @ slopes, noise)) == pytest.approx(exact, abs=0.15)


def mutual_information(density, grid):
    """Of one summary with the density `density(t, theta)`, and a standard normal parameter."""
    theta = stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None]
    joint = density(grid, theta) + 1e-300
    return integrate.trapezoid((joint * np.log(joint / joint.mean(0))).mean(0), grid)


def test_a_probe_of_a_square_is_seen():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(1000, 1))
    exact = mutual_information(lambda t, theta: stats.norm.pdf(t, theta**2, 0.5), np.linspace(-3, 14, 2000))
    assert told(theta, rng.normal(theta**2, 0.5)) == pytest.approx(exact, abs=0.12)


def test_a_summary_that_tells_only_by_its_scatter_is_seen():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(1000, 1))
    exact = mutual_information(lambda t, theta: stats.norm.pdf(t, 0, np.exp(theta / 2)), np.linspace(-20, 20, 4000))
    assert exact > 0.15 and told(theta, rng.normal(0, np.exp(theta / 2))) == pytest.approx(exact, abs=0.06)


def test_a_needless_summary_adds_nothing():
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(1000, 2))
    summaries = rng.normal(theta, 0.3)
    for needless in (rng.normal(size=1000), summaries[:, 0], np.zeros(1000)):
        assert told(theta, summaries, needless) == pytest.approx(told(theta, summaries) - 0.02, abs=0.05)


@pytest.mark.parametrize("size", [1, 3, 10])
def test_the_focus_holds_a_round_but_not_its_draws_from_the_prior(size):
    rng = np.random.default_rng(0)
    mixing, rounds = 0.01 * (np.eye(size) + 0.5), (ROWS >= 500).long()
    theta = torch.tensor(np.vstack([rng.normal(size=(525, size)), rng.normal(size=(475, size)) @ mixing]))
    focus = focus_of(theta, rounds)
    assert focus.contains(torch.tensor(rng.normal(size=(5000, size)) @ mixing)).double().mean() > 0.975
    assert focus.contains(theta[:525]).double().mean() < 0.06
    assert focus_of(theta, 0 * rounds) is None


def test_stepwise_regression_takes_the_column_that_least_squares_would():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(50, 8)) + rng.normal(size=(50, 1))
    columns, targets = columns / np.linalg.norm(columns, axis=0), rng.normal(size=(50, 3))
    price = np.ones((3, 8))
    price[0, :4] = np.inf
    arguments = map(torch.tensor, (columns.T @ columns, targets.T @ columns, np.square(targets).sum(0), price))
    chosen, left = stepwise(*arguments, 3, lambda *_: torch.tensor(0.0))
    for output, target in enumerate(targets.T):
        picks = []
        for _ in range(3):
            free = set(np.flatnonzero(np.isfinite(price[output]))) - set(picks)
            squares = {column: np.linalg.lstsq(columns[:, [*picks, column]], target)[1][0] for column in free}
            picks.append(min(squares, key=squares.get))
        assert chosen[output].tolist() == picks and float(left[output]) == pytest.approx(squares[picks[-1]])
