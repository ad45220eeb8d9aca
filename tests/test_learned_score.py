"""Which features and which simulations give a learned score, against its exact information."""

import numpy as np
import pytest
import torch
from cases import DESIGN, TRUTH, detections
from scipy import special

from torchdelfi.compression.contest import Contest
from torchdelfi.compression.kernel import rough_basis, standard_coordinates
from torchdelfi.compression.learned_score import Scope, linear_score
from torchdelfi.compression.pieces import Piece
from torchdelfi.compression.rivals import Rivals, Score
from torchdelfi.compression.screening import telling_columns
from torchdelfi.features.by_part import Group
from torchdelfi.features.protocol import VALUES


def weights_of(fit, width):
    return (fit.stages[0](torch.eye(width).double()) - fit.stages[0](torch.zeros(1, width).double())).numpy()


def test_a_pooled_score_keeps_more_information_where_few_simulations_are_near():
    rng = np.random.default_rng(0)
    theta = np.vstack([rng.normal(TRUTH, 0.3, (300, 8)), rng.normal(TRUTH, 0.7, (700, 8))])
    rows, groups = torch.from_numpy(detections(theta, rng)), torch.arange(1000)
    simulations = Contest(torch.from_numpy(theta), rows, groups < 300, groups, []).simulations(
        [Piece(Group("the data", VALUES, 0, 120))]
    )
    chance = special.expit(DESIGN @ TRUTH[0])
    variances = np.diag(chance * (1 - chance))

    def information(scope):
        """Half the log-determinant of the summaries' exact Fisher matrix, plus the prior's precision."""
        weights = weights_of(linear_score(simulations, 2, scope=scope), 120)
        slopes = weights.T @ variances @ DESIGN
        fisher = slopes.T @ np.linalg.solve(weights.T @ variances @ weights, slopes)
        return 0.5 * np.linalg.slogdet(fisher + np.eye(8))[1]

    whole = 0.5 * np.linalg.slogdet(DESIGN.T @ variances @ DESIGN + np.eye(8))[1]
    assert max(whole - 0.3, information(Scope.NEAR)) < information(Scope.ALL)


def test_yes_or_no_values_offer_no_squares():
    rng = np.random.default_rng(0)
    theta, piece = torch.from_numpy(rng.normal(size=(200, 8))), Piece(Group("the data", VALUES, 0, 120))
    binary = torch.from_numpy(detections(theta.numpy(), rng))
    for rows, has_squares in ((binary, False), (binary + binary.roll(1, 0), True)):
        assert any("squares" in level.words for level in piece.noise_levels(rows, theta)) == has_squares


def test_a_score_of_the_near_ones_alone_keeps_the_information_of_a_tiny_region():
    """The mean oscillates across the prior by thousands of times the noise, and is nearly straight in the region."""
    rng = np.random.default_rng(0)
    waves, noise = 2 * rng.normal(size=(4, 20)), 1e-3
    theta = np.vstack([rng.normal(0, 1e-3, (300, 4)), rng.normal(0, 0.03, (400, 4)), rng.normal(size=(300, 4))])
    rows, groups = torch.from_numpy(rng.normal(np.sin(theta @ waves + 1), noise)), torch.arange(1000)
    contest = Contest(torch.from_numpy(theta), rows, groups < 300, groups, [])
    fit = linear_score(contest.simulations([Piece(Group("the data", VALUES, 0, 20))]), 8, scope=Scope.NEAR_ALONE)
    kept = waves @ np.linalg.qr(weights_of(fit, 20)).Q
    assert 0.5 * (np.linalg.slogdet(waves @ waves.T)[1] - np.linalg.slogdet(kept @ kept.T)[1]) < 0.05
    torch.testing.assert_close(fit.summaries[300:], fit.stages[0](rows[300:]))
    assert (fit.summaries - fit.stages[0](rows))[:300].std() < 0.3  # of the noise, as each fold has its own weights


@pytest.mark.parametrize(("level", "expected"), [(50, True), (0, False)])
def test_distant_simulations_stay_where_the_near_ones_count_nothing(level, expected):
    rng = np.random.default_rng(0)
    theta, groups = np.vstack([rng.uniform(0, 0.01, (300, 1)), rng.uniform(0, 1, (300, 1))]), torch.arange(600)
    rows = rng.poisson(level + 1e4 * (theta - 0.0099).clip(0), (600, 20)).astype(float)
    contest = Contest(torch.from_numpy(theta), torch.from_numpy(rows), groups < 300, groups, [])
    assert contest.may_drop_the_distant((Piece(Group("the data", VALUES, 0, 20)),)) == expected


def test_best_fits_must_tell_more_than_the_linear_score_of_a_tiny_region():
    rng = np.random.default_rng(0)
    theta, groups = np.vstack([rng.normal(0, 0.03, (300, 3)), rng.normal(size=(300, 3))]), torch.arange(600)
    rows = torch.from_numpy(rng.normal(np.tile(theta, 4), 0.02))  # so each parameter is known to 0.01
    contest = Contest(torch.from_numpy(theta), rows, groups < 300, groups, [], share_of_prior=0.0)
    rivals = Rivals((Piece(Group("the data", VALUES, 0, 12)),), contest, groups >= 300, draft=False)
    leads = [rivals.still_leads(torch.from_numpy(rng.normal(theta, error))) for error in (0.007, 0.01, 0.02)]
    assert leads == [True, False, False]


def test_a_draft_keeps_a_piece_that_tells_of_another_parameter_and_never_fits_one_that_repeats(monkeypatch):
    rng = np.random.default_rng(0)
    theta, groups = rng.normal(size=(250, 2)), torch.arange(250)
    rows = torch.from_numpy(rng.normal(theta[:, [0, 0, 1]], [0.02, 0.3, 0.5]))
    sharp, blunt, other = (Piece(Group("the data", VALUES, column, column + 1)) for column in range(3))
    contest = Contest(torch.from_numpy(theta), rows, groups >= 0, groups, [])
    worths, worth, tried = {piece: contest.worth([piece]) for piece in (sharp, blunt, other)}, contest.worth, []
    monkeypatch.setattr(contest, "worth", lambda pieces: tried.append(pieces) or worth(pieces))
    assert contest.winners(worths, hasty=True) == (sharp, other)
    assert tried == [[sharp, other]]


def test_a_calibration_that_tells_nothing_alone_joins_long_data_whose_noise_it_cancels():
    rng = np.random.default_rng(0)
    theta, offsets, groups = rng.normal(size=(600, 1)), rng.normal(size=(600, 12)), torch.arange(600)
    signal = rng.normal((theta + offsets[:, -1:]) * np.ones(110))  # only the last offset moves it
    rows = torch.from_numpy(np.hstack([signal, rng.normal(offsets, [3.0] * 11 + [0.3])]))
    pieces = Piece(Group("the data", VALUES, 0, 110)), Piece(Group("the calibration", VALUES, 110, 122))
    contest = Contest(torch.from_numpy(theta), rows, groups >= 0, groups, [])
    assert contest.winners({piece: contest.worth([piece]) for piece in pieces}) == pieces


def test_in_a_tiny_region_a_piece_is_worth_its_exact_information():
    """The mean oscillates across the prior, so a fit to all simulations would blur that of the near ones."""
    rng = np.random.default_rng(0)
    waves, noise, width = 2 * rng.normal(size=(2, 20)), 1e-3, 3e-3
    theta = np.vstack([rng.normal(0, width, (300, 2)), rng.normal(0, 0.3, (200, 2)), rng.normal(size=(250, 2))])
    rows, groups = torch.from_numpy(rng.normal(np.sin(3 * theta @ waves + 1), noise)), torch.arange(750)
    contest = Contest(torch.from_numpy(theta), rows, groups < 300, groups, [], share_of_prior=0.0)
    slopes = 3 * np.cos(1) * waves * width / noise
    exact = 0.5 * np.linalg.slogdet(np.eye(2) + slopes @ slopes.T)[1]
    assert contest.worth([Piece(Group("the data", VALUES, 0, 20))]) == pytest.approx(exact, abs=0.3)


def test_a_kernel_keeps_its_lengths_when_a_round_narrows_the_standard_coordinates():
    rng = np.random.default_rng(0)
    theta = torch.from_numpy(np.vstack([rng.uniform(-1, 1, (200, 2)), rng.normal(0.3, [0.01, 0.5], (400, 2))]))
    before, after = standard_coordinates(theta[:200]), standard_coordinates(theta)
    score = Score((), rough_basis(before, torch.tensor([[2.0, 0.0], [0.5, 1.0]]).double()))
    old, new = before @ score.basis.kernel.metric, after[:200] @ score.extended(after).basis.kernel.metric
    torch.testing.assert_close(old - old[0], new - new[0])


def test_telling_columns_are_found_anywhere_in_wide_data():
    rng = np.random.default_rng(0)
    theta, values = rng.normal(size=(500, 2)), rng.normal(size=(500, 300))
    values[:, [5, 290]] += theta
    assert telling_columns(torch.from_numpy(theta), torch.from_numpy(values), 10).nonzero().tolist() == [[5], [290]]
