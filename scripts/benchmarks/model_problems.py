"""Choices between models whose likelihoods are known, so that their evidences can be integrated exactly."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Rival:
    """One model. `log_likelihood` takes parameters (rows, parameters) and one data set."""

    prior: dict[str, Any]
    simulator: Callable[..., Any]
    log_likelihood: Callable[[np.ndarray, Any], np.ndarray]

    def log_evidence(self, data: Any, draws: int = 40_000, steps: int = 8) -> float:
        """Integrate by importance sampling from a Student distribution that adapts, in the prior's normal scores."""
        rng, size = np.random.default_rng(0), len(self.prior)
        source: Any = stats.multivariate_normal(np.zeros(size), seed=rng)
        for _ in range(steps):
            z = source.rvs(draws).reshape(draws, size)
            levels = stats.norm.cdf(z).clip(1e-12, 1 - 1e-12)
            theta = np.stack([each.ppf(own) for each, own in zip(self.prior.values(), levels.T, strict=True)], 1)
            log_weights, power = self.log_likelihood(theta, data) + stats.norm.logpdf(z).sum(1) - source.logpdf(z), 1.0
            while (weights := special.softmax(power * log_weights)) @ weights > 1 / 300:
                power *= 0.8
            source = stats.multivariate_t(weights @ z, 1.3 * np.cov(z.T, aweights=weights), df=5, seed=rng)
        return float(special.logsumexp(log_weights) - np.log(draws))


@dataclass(frozen=True)
class Contest:
    """Some models, and the parameters of the first from which an observation is drawn."""

    rivals: dict[str, Rival]
    truth: tuple[float, ...]
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def models(self) -> dict[str, tuple[Any, Any]]:
        """As `compare_models` takes them."""
        return {name: (each.simulator, each.prior) for name, each in self.rivals.items()}

    def observation(self, seed: int) -> Any:
        return next(iter(self.rivals.values())).simulator(np.array(self.truth), np.random.default_rng(1000 + seed))


def box(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


def with_noise(prior: dict[str, Any], distribution: Callable[..., Any]) -> Rival:
    """A model of independent values. `distribution` takes a column for each parameter, and returns one of SciPy's."""

    def simulator(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return distribution(*theta).rvs(random_state=rng)

    def log_likelihood(theta: np.ndarray, data: np.ndarray) -> np.ndarray:
        each = distribution(*theta.T[..., None])
        return (each.logpmf if hasattr(each, "logpmf") else each.logpdf)(data).sum(1)

    return Rival(prior, simulator, log_likelihood)


def gaussian(prior: dict[str, Any], mean: Callable[..., Any], noise: float) -> Rival:
    exact = with_noise(prior, lambda *theta: stats.norm(mean(*theta), noise)).log_likelihood
    return Rival(prior, lambda theta, rng: rng.normal(mean(*theta), noise), exact)


def _bump(x: np.ndarray, at: Any, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((x - at) / width) ** 2)


def line_or_quadratic() -> Contest:
    x, unit = np.linspace(-1, 1, 60), stats.norm()
    line = gaussian({"level": unit, "line": unit}, lambda level, line: level + line * _bump(x, 0.3, 0.05), 0.3)
    curve = gaussian(dict.fromkeys(("level", "slope", "bend"), unit), lambda a, b, c: a + b * x + c * x * x, 0.3)
    return Contest({"line": line, "quadratic": curve}, (0.5, 0.45))


def line_anywhere() -> Contest:
    x, prior = np.linspace(0, 1, 80), {"level": stats.norm()}
    more = {"height": box(0, 1), "place": box(0.1, 0.9)}
    line = gaussian(prior | more, lambda level, height, place: level + height * _bump(x, place, 0.04), 0.3)
    return Contest({"line": line, "none": gaussian(prior, lambda level: level + 0 * x, 0.3)}, (0.2, 0.45, 0.6))


def decay() -> Contest:
    t, start = np.linspace(0, 4, 40), {"start": box(1, 3)}
    exponential = gaussian(start | {"time": box(0.5, 3)}, lambda start, time: start * np.exp(-t / time), 0.25)
    power = gaussian(start | {"index": box(0.5, 3)}, lambda start, index: start * (1 + t) ** -index, 0.25)
    return Contest({"exponential": exponential, "power law": power}, (2.0, 1.3))


def tails() -> Contest:
    prior, ones = {"centre": stats.norm(), "width": box(0.5, 2)}, np.ones(50)
    laplace = with_noise(prior, lambda centre, width: stats.laplace(centre * ones, width / 2**0.5))
    return Contest({"Laplace": laplace, "normal": with_noise(prior, lambda c, w: stats.norm(c * ones, w))}, (0.3, 1.0))


def dispersion() -> Contest:
    rate, ones = {"rate": box(2, 20)}, np.ones(8)
    wide = with_noise(
        rate | {"shape": box(1, 10)}, lambda rate, shape: stats.nbinom(shape * ones, shape / (shape + rate))
    )
    return Contest(
        {"dispersed": wide, "Poisson": with_noise(rate, lambda rate: stats.poisson(rate * ones))}, (9.0, 4.0)
    )


def polynomials() -> Contest:
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, 120), 11).T

    def of_order(size: int) -> Rival:
        prior = {f"c{order}": stats.norm(0, 0.5) for order in range(size)}
        return gaussian(prior, lambda *c: sum(own * each for own, each in zip(c, basis, strict=False)), 0.3)

    return Contest({"12 terms": of_order(12), "10 terms": of_order(10)}, (*[0.3, -0.2] * 5, 0.3, -0.25))


def error_bars() -> Contest:
    x = np.linspace(-1, 1, 6)

    def rival(prior: dict[str, Any], mean: Callable[..., Any]) -> Rival:
        def simulator(theta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
            error = rng.uniform(0.1, 0.4, len(x))
            return {"y": rng.normal(mean(*theta), error), "error": error}

        return Rival(prior, simulator, lambda t, d: stats.norm.logpdf(d["y"], mean(*t.T[..., None]), d["error"]).sum(1))

    sloped = rival({"level": stats.norm(), "slope": stats.norm()}, lambda level, slope: level + slope * x)
    flat = rival({"level": stats.norm()}, lambda level: level + 0 * x)
    return Contest({"sloped": sloped, "flat": flat}, (0.2, 0.4), {"given": ["error"]})


ENERGY = np.geomspace(0.6, 9.0, 240)  # keV


def spectrum() -> Contest:
    """An absorbed power law in counts, with an emission line, an absorption edge or an absorber that leaks."""
    area = 900 * np.gradient(ENERGY) * _bump(np.log(ENERGY), 0.5, 0.9)
    common = {"log_norm": box(-0.5, 1), "index": box(1, 3), "log_column": box(-0.5, 1)}

    def rival(name: str, span: Any, shape: Callable[..., Any]) -> Rival:
        def rates(log_norm: Any, index: Any, log_column: Any, strength: Any) -> np.ndarray:
            passed = np.exp(-(10**log_column) * 2 * ENERGY**-2.5)
            return area * 10**log_norm * ENERGY**-index * shape(passed, strength) + 0.5

        exact = with_noise(common | {name: span}, lambda *theta: stats.poisson(rates(*theta)))
        return Rival(exact.prior, lambda theta, rng: rng.poisson(rates(*theta)), exact.log_likelihood)

    rivals = {
        "line": rival("width", box(0, 0.6), lambda passed, w: passed * (1 + w * stats.norm.pdf(ENERGY, 6.4, 0.15))),
        "edge": rival(
            "depth", box(0, 1), lambda passed, d: passed * np.exp(-d * (ENERGY > 7.1) * (ENERGY / 7.1) ** -3)
        ),
        "leak": rival("leak", box(0, 0.1), lambda passed, leak: passed * (1 - leak) + leak),
    }
    return Contest(rivals, (0.35, 1.7, 0.3, 0.2))


CONTESTS = {
    "a line or a quadratic": line_or_quadratic,
    "a line at an unknown place": line_anywhere,
    "an exponential or a power law": decay,
    "Laplace or normal noise": tails,
    "dispersed or Poisson counts": dispersion,
    "12 terms or 10": polynomials,
    "a slope, given error bars": error_bars,
    "a line, an edge or a leak in a spectrum": spectrum,
}
