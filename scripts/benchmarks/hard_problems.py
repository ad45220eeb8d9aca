"""Simulators whose parameters show in the noise, in a catalogue or through a sharp curve, with exact likelihoods.

Unlike those of `black_boxes.py`, their truths come from the whole prior.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import integrate, interpolate, signal, special, stats

from benchmarks.black_boxes import Array, BlackBox, LogLikelihood

Bounds = Mapping[str, tuple[float, float]]

box = partial(BlackBox, truths=(0.0, 1.0))


def each(theta: Array) -> Array:
    """The parameters, each shaped to broadcast against the readings."""
    return theta.T[..., None]


def log_normal(x: Array, mean: Array | float, std: Array | float) -> Array:
    return -0.5 * np.square((x - mean) / std) - np.log(std * np.sqrt(2 * np.pi))


def with_white_noise(mean: Callable[..., Array], bounds: Bounds, std: float, sides: tuple[int, ...] = ()) -> BlackBox:
    return box(
        dict(bounds),
        lambda theta, rng: rng.normal(mean(*theta), std).reshape(sides or -1),
        lambda data: lambda theta: log_normal(data.ravel(), mean(*each(theta)), std).sum(1),
        "map" if sides else "vector",
    )


def outliers() -> BlackBox:
    """Robust regression: each of 80 points has Gaussian noise, or with some chance Cauchy noise of scale 3."""
    x, wild = np.linspace(-1, 1, 80), stats.cauchy(0, 3)

    def simulator(theta: Array, rng: Generator) -> Array:
        level, slope, scatter, share = theta
        errors, is_wild = rng.normal(0, scatter, len(x)), rng.random(len(x)) < share
        errors[is_wild] = wild.rvs(is_wild.sum(), rng)
        return level + slope * x + errors

    def log_likelihood(data: Array, theta: Array) -> Array:
        level, slope, scatter, share = each(theta)
        errors = data - (level + slope * x)
        cauchy = 1 / (3 * np.pi * (1 + np.square(errors / 3)))
        return np.log(share * cauchy + (1 - share) * np.exp(log_normal(errors, 0, scatter))).sum(1)

    bounds = {"level": (-2, 2), "slope": (-2, 2), "scatter": (0.1, 0.6), "share": (0.02, 0.35)}
    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector")


def uniform_noise() -> BlackBox:
    """Regression on 50 points with bounded noise. The extreme residuals matter, and the score does not."""
    x = np.linspace(-1, 1, 50)

    def simulator(theta: Array, rng: Generator) -> Array:
        return rng.uniform(-theta[2], theta[2], len(x)) + np.polyval(theta[1::-1], x)

    def log_likelihood(data: Array, theta: Array) -> Array:
        level, slope, reach = each(theta)
        excess = np.maximum(np.abs(data - level - slope * x) / reach - 1, 0)
        return -(np.log(reach) + 1e5 * excess).sum(1)  # a steep ramp in place of a wall, so that tempering finds it

    bounds = {"level": (-1, 1), "slope": (-1, 1), "reach": (0.3, 1.5)}
    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector")


def timing_noise() -> BlackBox:
    """120 timing residuals of a pulsar: white noise by EFAC and EQUAD, and five harmonics of power-law red noise."""
    epochs, harmonics = np.sort(np.random.default_rng(4).random(120)), np.arange(1, 6)
    phases = 2 * np.pi * np.outer(epochs, harmonics)
    basis = np.hstack([np.cos(phases), np.sin(phases)])
    errors, receiver = np.geomspace(0.2, 3, 4), np.arange(120) % 4

    def spreads(efac: Array, log_equad: Array, log_red: Array, index: Array) -> tuple[Array, Array]:
        """Of each receiver's readings, and of each column of the basis."""
        return np.hypot(efac * errors, np.exp(log_equad)), np.exp(log_red) * (2 / np.tile(harmonics, 2)) ** (index / 2)

    def simulator(theta: Array, rng: Generator) -> Array:
        white, red = spreads(*theta)
        return basis @ rng.normal(0, red) + rng.normal(0, white[receiver])

    def likelihood_of(data: Array) -> LogLikelihood:
        """The amplitudes are integrated out by a Cholesky factor of the basis and the data side by side."""
        both = np.column_stack([basis, data])
        grams = np.stack([both[receiver == r].T @ both[receiver == r] for r in range(4)])

        def log_likelihood(theta: Array) -> Array:
            white, red = spreads(*each(theta))
            matrix = np.tensordot(white**-2, grams, 1)
            matrix[:, range(10), range(10)] += red**-2
            pivots = np.linalg.cholesky(matrix).diagonal(0, 1, 2)
            return -0.5 * pivots[:, 10] ** 2 - np.log(pivots[:, :10] * red).sum(1) - 30 * np.log(white).sum(1)

        return log_likelihood

    bounds = {"efac": (0.6, 1.8), "log_equad": (-2, 0.3), "log_red": (-1.5, 0.7), "index": (1, 5)}
    return box(bounds, simulator, likelihood_of, "vector")


def oscillator() -> BlackBox:
    """256 noisy readings of a stochastically driven, damped oscillator, as of a solar-like star."""

    def simulator(theta: Array, rng: Generator) -> Array:
        frequency, log_damping, amplitude, noise = theta
        pole = np.exp(complex(-np.exp(log_damping), frequency))
        forcing = rng.normal(0, amplitude, 512).view(complex)
        forcing[1:] *= np.sqrt(1 - abs(pole) ** 2)  # so that it is stationary from the start
        return rng.normal(signal.lfilter([1], [1, -pole], forcing).real, noise)

    def log_likelihood(data: Array, theta: Array) -> Array:
        """By the Kalman filter of a state (x, y) that turns and shrinks, whose covariance is (xx, xy, yy)."""
        frequency, log_damping, amplitude, noise = theta.T
        decay = np.exp(-np.exp(log_damping))
        c, s, forcing = decay * np.cos(frequency), decay * np.sin(frequency), amplitude**2 * (1 - decay**2)
        cc, cs, ss = c * c, c * s, s * s
        x = y = xy = total = np.zeros(len(theta))
        xx = yy = amplitude**2
        for reading in data:
            variance, innovation = xx + noise**2, reading - x
            total = total - 0.5 * (innovation**2 / variance + np.log(variance))
            to_x, to_y = xx / variance, xy / variance
            x, y = x + to_x * innovation, y + to_y * innovation
            xx, xy, yy = xx - to_x * xx, xy - to_x * xy, yy - to_y * xy
            x, y = c * x - s * y, s * x + c * y
            xx, xy, yy = (
                cc * xx - 2 * cs * xy + ss * yy + forcing,
                cs * (xx - yy) + (cc - ss) * xy,
                ss * xx + 2 * cs * xy + cc * yy + forcing,
            )
        return total

    bounds = {"frequency": (0.3, 2.5), "log_damping": (-3.9, -1.2), "amplitude": (0.7, 2), "noise": (0.3, 1.2)}
    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector")


def garch() -> BlackBox:
    """400 steps of GARCH(1, 1) (Bollerslev 1986), by its stationary spread, its persistence and the shocks' share."""

    def coefficients(log_spread: Array, persistence: Array, share: Array) -> tuple[Array, Array, Array, Array]:
        stationary = np.exp(2 * log_spread)
        return stationary, stationary * (1 - persistence), persistence * share, persistence * (1 - share)

    def simulator(theta: Array, rng: Generator) -> Array:
        (variance, omega, alpha, beta), series = coefficients(*theta), rng.normal(size=400)
        for step in range(len(series)):
            series[step] *= variance**0.5
            variance = omega + alpha * series[step] ** 2 + beta * variance
        return series

    def log_likelihood(data: Array, theta: Array) -> Array:
        (variance, omega, alpha, beta), total = coefficients(*theta.T), np.zeros(len(theta))
        for square in data**2:
            total -= 0.5 * (square / variance + np.log(variance))
            variance = omega + alpha * square + beta * variance
        return total

    bounds = {"log_spread": (-0.7, 0.7), "persistence": (0.5, 0.97), "share": (0.05, 0.5)}
    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector")


def hawkes() -> BlackBox:
    """The event times of a self-exciting process with an exponential kernel (Hawkes 1971)."""
    duration = 100.0

    def simulator(theta: Array, rng: Generator) -> Array:
        rate, branching, log_decay = theta
        events = generation = duration * rng.random(rng.poisson(rate * duration))
        while generation.size:
            offspring = generation.repeat(rng.poisson(branching, generation.size))
            offspring += rng.standard_exponential(offspring.size) / np.exp(log_decay)
            generation = offspring[offspring < duration]
            events = np.append(events, generation)
        return np.sort(events)

    def log_likelihood(times: Array, theta: Array) -> Array:
        rate, branching, decay = theta[:, 0], theta[:, 1], np.exp(theta[:, 2])
        excitation, total = np.zeros(len(theta)), -rate * duration
        for time, gap in zip(times, np.diff(times, append=duration), strict=True):
            total = total + np.log(rate + excitation) - branching * (1 - np.exp(-decay * (duration - time)))
            excitation = (excitation + branching * decay) * np.exp(-decay * gap)
        return total

    bounds = {"rate": (0.4, 1.5), "branching": (0.1, 0.8), "log_decay": (-0.5, 2.5)}
    return box(bounds, simulator, lambda times: partial(log_likelihood, times), "catalogue")


def black_holes() -> BlackBox:
    """The masses and spins of 250 black holes: a power law from 5 to 80 solar masses, and a peak that spins."""
    lightest, ratio, spin_of_the_peak, spin_scatter = 5.0, 16.0, 0.2, 0.15

    def simulator(theta: Array, rng: Generator) -> Array:
        index, share, centre, width = theta
        masses = stats.truncpareto.rvs(index, ratio, scale=lightest, size=250, random_state=rng)
        in_peak = rng.random(250) < share
        masses[in_peak] = rng.normal(centre, width, in_peak.sum())
        return np.column_stack([masses, rng.normal(spin_of_the_peak * in_peak, spin_scatter)])

    def likelihood_of(data: Array) -> LogLikelihood:
        masses, spins = data.T
        still, spinning = (stats.norm.pdf(spins, mean, spin_scatter) for mean in (0, spin_of_the_peak))
        scaled = np.clip(masses / lightest, 1, ratio)
        still *= scaled == masses / lightest

        def log_likelihood(theta: Array) -> Array:
            index, share, centre, width = each(theta)
            law = index / (lightest * (1 - ratio**-index)) * np.exp(-(index + 1) * np.log(scaled))
            return np.log((1 - share) * law * still + share * np.exp(log_normal(masses, centre, width)) * spinning).sum(
                1
            )

        return log_likelihood

    bounds = {"index": (0.5, 2.5), "share": (0.03, 0.3), "centre": (25, 45), "width": (1.5, 6)}
    return box(bounds, simulator, likelihood_of, "catalogue")


def supernova_table() -> BlackBox:
    """About 600 supernovae (redshift, error, magnitude) above a flux limit, with errors from 0.04 to 0.6."""
    expected, limit, grid = 750, 24.5, np.linspace(0.02, 1.2, 60)
    steps, errors = np.linspace(0, 1.2, 121), np.geomspace(0.04, 0.6, 25)[1::2]

    def modulus(omega_m: Array, z: Array) -> Array:
        """Flat LCDM, for a column of matter densities."""
        inverse = (omega_m * (1 + steps) ** 3 + 1 - omega_m) ** -0.5
        distance = integrate.cumulative_trapezoid(inverse, steps, initial=0)
        return 43.16 + 5 * np.log10((1 + z) * interpolate.interp1d(steps, distance)(z))

    def simulator(theta: Array, rng: Generator) -> Array:
        count = rng.poisson(expected)
        z, error = rng.uniform(0.02, 1.2, count), 0.04 * 15 ** rng.random(count)
        magnitude = rng.normal(theta[1] + modulus(theta[0], z), np.hypot(error, theta[2]))
        return np.c_[z, error, magnitude][magnitude < limit]

    def log_likelihood(data: Array, theta: Array) -> Array:
        (omega_m, absolute, scatter), (z, error, magnitude) = each(theta), data.T
        margin = limit - absolute - modulus(omega_m, grid)
        seen = special.ndtr(margin[..., None] / np.hypot(errors, scatter)[:, None]).mean(2)
        density = log_normal(magnitude, absolute + modulus(omega_m, z), np.hypot(error, scatter))
        return density.sum(1) - expected * integrate.trapezoid(seen, grid) / np.ptp(grid)

    bounds = {"omega_m": (0.1, 0.6), "M": (-19.6, -19.0), "scatter": (0.05, 0.25)}
    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "catalogue")


def retrieval() -> BlackBox:
    """A transmission spectrum of 100 channels, with a cloud deck, a haze and twelve gases of three bands each."""
    channels, rng = np.linspace(0, 1, 100), np.random.default_rng(5)
    centres, widths = rng.random((12, 3, 1)), rng.uniform(0.01, 0.04, (12, 3, 1))
    cross_sections = np.exp(-0.5 * np.square((channels - centres) / widths)).sum(1)

    def depth(radius: Array, scale_height: Array, log_cloud: Array, *log_abundances: Array) -> Array:
        gases = np.exp(np.hstack(log_abundances)) @ cross_sections
        return radius + scale_height * np.log(gases + np.exp(log_cloud) + 0.3 / np.exp(4 * channels))

    bounds = {"radius": (-1, 1), "scale_height": (0.6, 1.4), "log_cloud": (-3, 0)}
    return with_white_noise(depth, bounds | {f"log_gas_{i}": (-3, 2) for i in range(12)}, 0.25)


def sersic() -> BlackBox:
    """An image, 20 pixels a side, of a galaxy with a Sérsic profile whose core is softened by a pixel."""
    down, across = (np.ravel(axis) for axis in np.mgrid[-9.5:10, -9.5:10])

    def image(x: Array, y: Array, brightness: Array, radius: Array, index: Array) -> Array:
        log_distance = 0.5 * np.log(1 + (across - x) ** 2 + (down - y) ** 2) - np.log(radius)
        return brightness * np.exp(-(2 * index - 1 / 3) * (np.exp(log_distance / index) - 1))

    bounds = {"x": (-4, 4), "y": (-4, 4), "brightness": (0.5, 2), "radius": (2, 5), "index": (0.7, 4)}
    return with_white_noise(image, bounds, 0.5, (20, 20))


def radial_velocity() -> BlackBox:
    """A planet on a circular orbit, seen on 40 nights of 100."""
    nights = np.sort(np.random.default_rng(1).uniform(-50, 50, 40))

    def velocity(amplitude: Array, log_period: Array, phase: Array, systemic: Array) -> Array:
        return systemic + amplitude * np.sin(phase + 2 * np.pi * nights * np.exp(-log_period))

    bounds = {"amplitude": (3, 15), "log_period": (1.8, 4.1), "phase": (0, 2 * np.pi), "systemic": (-5, 5)}
    return with_white_noise(velocity, bounds, 3.0)


def acoustic() -> BlackBox:
    """500 multipoles of a toy CMB spectrum on half the sky, each with its cosmic variance."""
    ell = 2 + 3 * np.arange(500)
    shape = (ell + 0.5) / 2  # of a gamma distribution: half the number of modes

    def spectrum(amplitude: Array, tilt: Array, spacing: Array, loading: Array, damping: Array) -> Array:
        monopole = np.cos(np.pi * ell / spacing + np.pi / 4)
        transfer = 0.65 + loading**2 + monopole * (0.55 * monopole - 2 * loading)
        envelope = np.exp((tilt - 1) * np.log(ell / 500) - np.square(ell / damping))
        return 1000 * amplitude * envelope * transfer + ell**2 / 50_000

    def log_likelihood(data: Array, theta: Array) -> Array:
        ratio = data / spectrum(*each(theta))
        return (np.log(ratio) - ratio) @ shape

    bounds = {"amplitude": (1.5, 3), "tilt": (0.85, 1.1), "spacing": (270, 330), "loading": (0.05, 0.35)}
    return box(
        bounds | {"damping": (1000, 1500)},
        lambda theta, rng: rng.gamma(shape, spectrum(*theta) / shape),
        lambda data: partial(log_likelihood, data),
        "vector",
    )


def sparse() -> BlackBox:
    """A direct search for dark matter: a falling signal and a flat background, of a few counts in 60 bins."""
    lower = np.arange(60) / 60

    def expected(events: Array, log_scale: Array, background: Array) -> Array:
        scale = np.exp(log_scale)
        return events * np.exp(-lower / scale) * (1 - np.exp(-1 / (60 * scale))) + background / 60

    return box(
        {"events": (0, 15), "log_scale": (-3.5, -1), "background": (0.5, 10)},
        lambda theta, rng: rng.poisson(expected(*theta)),
        lambda data: lambda theta: (data * np.log(rates := expected(*each(theta))) - rates).sum(1),
        "vector",
    )


def squared_probe() -> BlackBox:
    """Two probes, of which one measures b², and so leaves the posterior mean of b at zero."""
    angle = np.linspace(0, 6, 12)

    def means(a: Array, b: Array) -> dict[str, Array]:
        return {"x": a * np.sin(angle), "y": b**2 * np.cos(angle)}

    def log_likelihood(data: dict[str, Array], theta: Array) -> Array:
        return np.hstack([log_normal(data[name], mean, 0.3) for name, mean in means(*each(theta)).items()]).sum(1)

    return box(
        {"a": (-2, 2), "b": (-2, 2)},
        lambda theta, rng: {name: rng.normal(mean, 0.3) for name, mean in means(*theta).items()},
        lambda data: partial(log_likelihood, data),
        "vector",
    )


def correlated_pairs() -> BlackBox:
    """Of 20 values, the first has the mean a, and three pairs have the correlation rho."""
    first, second = slice(1, 4), slice(4, 7)

    def simulator(theta: Array, rng: Generator) -> Array:
        (a, rho), values = theta, rng.normal(size=20)
        values[0] = a + 0.3 * values[0]
        values[second] = rho * values[first] + np.sqrt(1 - rho**2) * values[second]
        return values

    def log_likelihood(data: Array, theta: Array) -> Array:
        a, rho = each(theta)
        pairs = log_normal(data[second], rho * data[first], np.sqrt(1 - rho**2))
        return pairs.sum(1) + log_normal(data[0], a[:, 0], 0.3)

    return box({"a": (-2, 2), "rho": (-0.95, 0.95)}, simulator, lambda data: partial(log_likelihood, data), "vector")


def known_errors() -> BlackBox:
    """Eight readings of one mean, with their error bars, whose level varies twentyfold between simulations."""

    def simulator(theta: Array, rng: Generator) -> dict[str, Array]:
        errors = 0.1 * 20 ** rng.random() * rng.uniform(0.8, 1.2, 8)
        return {"values": rng.normal(theta[0], errors), "errors": errors}

    return box(
        {"mean": (-3, 3)},
        simulator,
        lambda data: lambda theta: log_normal(data["values"], theta, data["errors"]).sum(1),
        "vector",
    )


def by_name(*makers: Callable[[], BlackBox]) -> dict[str, BlackBox]:
    return {make.__name__: make() for make in makers}


NOISE_AND_CATALOGUES = by_name(
    outliers, black_holes, timing_noise, hawkes, oscillator, garch, uniform_noise, supernova_table
)
CURVES = by_name(retrieval, sersic, acoustic, radial_velocity, sparse)
BLIND_SPOTS = by_name(squared_probe, correlated_pairs, known_errors)
