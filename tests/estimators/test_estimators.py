import numpy as np
import pytest
import torch
from cases import OBSERVED, PRIOR, assert_moments, draws, exact
from own_estimator import Heteroscedastic
from scipy import stats
from sklearn.mixture import GaussianMixture

import torchdelfi as td
from torchdelfi.core.seeding import Random
from torchdelfi.core.tensors import CPU
from torchdelfi.estimators.by_name import ESTIMATORS
from torchdelfi.estimators.gmm import BoundedFit
from torchdelfi.problems.tasks import two_moons
from torchdelfi.stats.mixture import EM, Mixture

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", [*ESTIMATORS, pytest.param(td.MDN(grow=False), id="whole"), Heteroscedastic])
def test_the_contract(name, tmp_path, device):
    prior = td.Prior(PRIOR)
    model = td.fit(*draws(1200), prior, estimator=name, device=device)
    model.save(tmp_path / "model")
    loaded = td.load(tmp_path / "model", device, estimator=name if callable(name) else None)
    posterior = loaded.posterior(OBSERVED)
    assert_moments(posterior, *exact(), shift=0.3, width=0.15)
    assert posterior.log_evidence.value == pytest.approx(exact()[2], abs=0.25)
    assert 0 < posterior.log_evidence.error < 0.3
    theta = torch.tensor([[0.5, -0.4]], dtype=torch.float64, device=device, requires_grad=True)
    value = loaded.log_likelihood(theta, OBSERVED)
    torch.testing.assert_close(value, model.log_likelihood(theta, OBSERVED))
    above, below = (loaded.log_likelihood(theta.detach() + theta.new_tensor([h, 0]), OBSERVED) for h in (0.01, -0.01))
    assert float(torch.autograd.grad(value, theta)[0][0, 0]) == pytest.approx(float(above - below) / 0.02, abs=0.05)
    assert_density_matches_its_draws(loaded.likelihood, theta.detach())


@pytest.mark.parametrize("noise", ["normal", "poisson"])
def test_a_fit_without_a_network_says_so_and_the_whole_network_can_be_forced(noise):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(600, 2))
    data = rng.normal(theta, 0.4) if noise == "normal" else rng.poisson(np.exp(0.7 * theta))
    grown, whole = (td.fit(theta, data, PRIOR, estimator=td.MDN(3, grow=grow)) for grow in (True, False))
    assert "no network was needed" in repr(grown) and "MDN" not in repr(grown)
    assert "MDN" in repr(whole) and "(3 components)" in repr(whole)
    for part in ("shift", "scale", "gate"):  # whose last layers start at zero
        assert whole.likelihood.density.weights[part][-2].any()


def test_grow_is_true_or_false():
    with pytest.raises(td.InputError, match="grow must be True or False"):
        td.MDN(grow="false")


def forked(theta, rng):
    """Two narrow branches, whose distance and width follow theta, and whose mean is always zero."""
    return rng.normal(rng.choice([-1, 1], theta.shape) * (1 + theta), 0.1 + 0.15 * theta)


@pytest.mark.parametrize(
    "estimator",
    [td.MDN(), td.MDN(grow=False), td.Flow("spline"), td.BayesianMDN(2), td.Ensemble([td.Flow(), td.MDN()])],
)
def test_a_density_that_the_polynomial_start_cannot_describe(estimator):
    rng = np.random.default_rng(0)
    theta, new = rng.random((2, 1000, 1))
    model = td.fit(theta, forked(theta, rng), {"a": stats.uniform()}, estimator=estimator)
    data = forked(new, rng)
    truth = np.logaddexp(*(stats.norm.logpdf(data, side * (1 + new), 0.1 + 0.15 * new) for side in (-1, 1))) - np.log(2)
    assert truth.mean() - stats.norm.logpdf(data, 0, data.std()).mean() > 1.4  # what the start alone loses
    assert truth.mean() - model.likelihood.log_prob(*map(torch.from_numpy, (data, new))).mean() < 0.15


def test_an_affine_flow_learns_noise_that_is_curved_and_varies():
    def simulate(theta):
        first = rng.normal(0, np.exp(theta))
        return np.hstack([first, rng.normal(np.sin(2 * first), 0.2)])

    rng = np.random.default_rng(0)
    theta, new = rng.uniform(-1, 0.5, (2, 1500, 1))
    model, data = td.fit(theta, simulate(theta), {"a": stats.uniform(-1, 1.5)}, estimator="flow"), simulate(new)
    truth = (
        stats.norm.logpdf(data, np.c_[0 * new, np.sin(2 * data[:, 0])], np.c_[np.exp(new), 0.2 + 0 * new]).sum(1).mean()
    )
    assert truth - stats.multivariate_normal(cov=np.cov(data.T)).logpdf(data).mean() > 1.0
    assert truth - model.likelihood.log_prob(*map(torch.from_numpy, (data, new))).mean() < 0.2


def test_the_mdn_has_the_sizes_that_it_is_given(tmp_path):
    theta = (rng := np.random.default_rng(0)).random((400, 1))
    td.fit(theta, forked(theta, rng), {"a": stats.uniform()}, estimator=td.MDN(2, [7, 5, 6])).save(tmp_path / "model")
    weights = td.load(tmp_path / "model").likelihood.density.weights
    assert weights["mixture"][0].shape[1] == 2 and [own.shape[2] for own in weights["shift"][1:-2:2]] == [7, 5, 6]
    with pytest.raises(td.InputError, match="hidden must list"):
        td.MDN(hidden=64)


def assert_density_matches_its_draws(likelihood, theta):
    """The mean of p / q under q is one for any narrower density p."""
    rows = theta.expand(20_000, -1)
    samples = likelihood.sample(rows, Random(0, theta.device))
    density = likelihood.log_prob(samples, rows).exp().cpu()
    narrower = stats.gaussian_kde(samples.cpu()[density > density.median()][:300].T, 0.15)
    ratios = narrower(samples.cpu().T) / density.numpy()
    assert ratios.mean() == pytest.approx(1, abs=0.15)


def test_the_mdn_stays_simple_where_that_is_right(model):
    assert "then" not in model.likelihood.description


def test_the_mdn_learns_a_varying_covariance():
    rng = np.random.default_rng(0)
    theta = rng.uniform(-1, 1, (1500, 1))
    model = td.fit(theta, rng.normal(0, np.exp(theta), (1500, 2)), {"s": stats.uniform(-1, 2)})
    grid, observed = np.linspace(-0.8, 0.8, 5)[:, None], np.array([0.4, -0.5])
    expected = stats.norm.logpdf(observed, 0, np.exp(grid)).sum(1)
    np.testing.assert_allclose(model.log_likelihood(grid, observed), expected, atol=0.25)
    assert_density_matches_its_draws(model.likelihood, torch.tensor([[0.5]], dtype=torch.float64))


def test_the_mdn_finds_both_moons():
    prior = {name: stats.uniform(-1, 2) for name in "ab"}
    model = td.train(two_moons, prior, 1000, observed=[0.0, 0.0], batched=True, rounds=2)
    a, b = model.posterior().sample((4000,)).numpy().T
    assert 0.35 < (a + b > 0).mean() < 0.65
    radius = np.hypot(np.abs(a + b) / 2**0.5 - 0.25, (b - a) / 2**0.5)
    assert (np.abs(radius - 0.1) < 0.03).mean() > 0.85
    assert_density_matches_its_draws(model.likelihood, torch.tensor([[0.2, 0.3]], dtype=torch.float64))


@pytest.fixture(scope="module")
def blobs():
    rng = np.random.default_rng(0)
    return torch.from_numpy(np.concatenate([rng.normal(m, s, (1000, 3)) for m, s in ((-2, 0.5), (0, 1), (2.5, 0.7))]))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_em_steps_match_scikit_learn(blobs):
    em = EM(blobs)
    start = em.start(3, Random(0, CPU))
    given = {"weights_init": start.log_weights.exp(), "means_init": start.means}
    given["precisions_init"] = torch.linalg.inv(start.covariances)
    peer = GaussianMixture(3, max_iter=4, tol=0, **{key: value.numpy() for key, value in given.items()}).fit(
        blobs.numpy()
    )
    ours = em.fit(start, 4)
    np.testing.assert_allclose(ours.covariances, peer.covariances_, atol=1e-7)
    np.testing.assert_allclose(ours.log_prob(blobs), peer.score_samples(blobs.numpy()), atol=1e-6)


@pytest.mark.parametrize("width", [0.3, 1e-3])
def test_em_on_many_points_loses_nothing_to_single_precision(width):
    rng = np.random.default_rng(0)
    groups = rng.normal(-2, 0.3, (8000, 3)), rng.normal(2, width, (8000, 3))
    em = EM(torch.from_numpy(np.concatenate(groups)), floor=1e-14)
    start = Mixture(torch.zeros(2).double(), em.points[[0, -1]], torch.eye(3).double().repeat(2, 1, 1))
    for ours, group in zip(em.fit(start, 6).covariances, groups, strict=True):
        np.testing.assert_allclose(ours / group.var(), np.cov(group.T, ddof=0) / group.var(), atol=1e-3)


def test_the_number_of_components_is_chosen(blobs):
    mixture = BoundedFit(blobs, None, 1e-6).choose(torch.arange(len(blobs)) % 5 == 0, Random(0, CPU))
    assert len(mixture.means) in (3, 4)


def test_a_truncated_fit_recovers_the_whole_gaussian():
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    points = np.random.default_rng(0).multivariate_normal([0, 1], covariance, 30_000)
    joint = BoundedFit(torch.from_numpy(points[points[:, 0] > -0.5]), td.Prior({"x": stats.expon(-0.5)}), 1e-6)
    mixture = joint.natural(joint.fit(joint.em.start(1, Random(0, CPU))))
    np.testing.assert_allclose(mixture.means[0], [0, 1], atol=0.08)
    np.testing.assert_allclose(mixture.covariances[0], covariance, atol=0.1)
    assert float(mixture.log_weights.exp()) == pytest.approx(1 / stats.norm.sf(-0.5), rel=0.05)


def test_the_conditional_is_the_joint_over_the_marginal(blobs):
    em = EM(blobs)
    joint, point = em.fit(em.start(3, Random(0, CPU)), 10), blobs[:1]
    log_weights, means, covariances = joint.conditional([1], point[:, [1]])
    conditional = Mixture(log_weights[0], means[0], covariances).log_prob(point[:, [0, 2]])
    torch.testing.assert_close(conditional, joint.log_prob(point) - joint.marginal([1]).log_prob(point[:, [1]]))
