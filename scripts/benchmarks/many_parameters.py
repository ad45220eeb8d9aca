"""Simulators of the size of a real analysis, with sharp posteriors or awkward noise, and their exact likelihoods."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

from benchmarks.black_boxes import Array, BlackBox
from benchmarks.hard_problems import Bounds, box, by_name, each, log_normal, with_white_noise


def _numbered(name: str, count: int, bounds: tuple[float, float]) -> dict[str, tuple[float, float]]:
    return {f"{name}_{number}": bounds for number in range(1, count + 1)}


def _logs(**bounds: tuple[float, float]) -> Bounds:
    return {f"log_{name}": (math.log(low), math.log(high)) for name, (low, high) in bounds.items()}


def _peak(x: Array, centre: Array | float, width: Array | float) -> Array:
    return np.exp(-0.5 * np.square((x - centre) / width))


def three_by_two() -> BlackBox:
    """144 band powers of shear and clustering, with correlated noise: cosmology, alignments and nine nuisances."""
    z, dz, edges = np.linspace(0.1, 1.45, 10), 0.15, np.geomspace(40, 1500, 9)
    ell, behind = np.sqrt(edges[1:] * edges[:-1]), np.tril(np.ones((10, 10)))
    a, b = np.array([(i, j) for i in range(6) for j in range(i, 6) if i < 3 or i == j]).T
    lenses = special.softmax(-0.5 * ((z - np.c_[[0.25, 0.45, 0.7]]) / 0.1) ** 2, -1)

    def spectra(theta: Array, first: Array, second: Array) -> Array:
        """Return the Limber spectra (rows, pairs, bands) between the tracers `first` and `second`."""
        matter, sigma8, tilt, w, align, evolve = each(theta[:, :6])
        bias, shift, factor = np.split(theta[:, 6:, None], 3, 1)
        e2 = matter * (1 + z) ** 3 + (1 - matter) * (1 + z) ** (3 + 3 * w)
        step, growth = 2998 * dz / np.sqrt(e2), ((1 + z) ** 3 / e2) ** 0.23 / (1 + z)
        chi = step.cumsum(1) - step / 3
        sources = special.softmax(-0.5 * ((z - shift - np.c_[[0.45, 0.75, 1.05]]) / 0.18) ** 2, -1)
        reach = sources @ behind - chi[:, None] * ((sources / chi[:, None]) @ behind)
        shear = (1.5 * matter * (1 + z) * chi / 2998**2)[:, None] * reach
        shear -= (0.0134 * align * matter * ((1 + z) / 1.6) ** evolve / growth / step)[:, None] * sources
        kernel = np.hstack([(1 + factor) * shear, bias * lenses / step[:, None]])
        k, turn = ell / chi[..., None], 0.7 * matter[..., None]

        def shape(k: Array | float) -> Array:
            return np.exp(tilt[..., None] * np.log(k)) / (1 + 8 * k / turn + (2.6 * k / turn) ** 2) ** 2

        power = (2800 * (sigma8 * growth) ** 2)[..., None] * shape(k) / shape(0.2)
        power *= np.sqrt(1 + k * k * k * power / 5) * (step / chi**2)[..., None]
        return (kernel[:, first] * kernel[:, second]) @ power

    bounds = {"omega_m": (0.15, 0.45), "sigma_8": (0.6, 1), "n_s": (0.87, 1.07), "w": (-1.5, -0.5)}
    bounds |= {"alignment": (-2, 2), "evolution": (-3, 3), **_numbered("bias", 3, (1, 2.2))}
    bounds |= {**_numbered("shift", 3, (-0.04, 0.04)), **_numbered("factor", 3, (-0.03, 0.03))}
    total = spectra(np.mean([list(bounds.values())], 2), *np.indices((6, 6)).reshape(2, -1)).reshape(6, 6, 8)
    total += np.diag([3e-9] * 3 + [8e-7] * 3)[..., None]
    blocks = (total[a][:, a] * total[b][:, b] + total[a][:, b] * total[b][:, a]) / (0.1 * np.diff(edges**2))
    root = np.linalg.cholesky(np.einsum("pql,lm->plqm", blocks, np.eye(8)).reshape(144, 144))
    whiten = np.linalg.inv(root).T

    def log_likelihood(data: Array, theta: Array) -> Array:
        return -0.5 * np.square((data - spectra(theta, a, b).reshape(-1, 144)) @ whiten).sum(1)

    def simulator(theta: Array, rng: Generator) -> Array:
        return spectra(theta[None], a, b).ravel() + root @ rng.normal(size=144)

    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector")


def pharmacokinetics() -> BlackBox:
    """An oral drug in two compartments and its metabolite, at 16 times, with lognormal errors of unknown size."""
    times = np.geomspace(0.25, 48, 16)

    def logarithms(theta: Array) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of the log-concentrations."""
        absorb, clear, central, flow, outer, formed, lost, *errors = each(np.exp(theta[..., :9]))
        out, there, back, since = clear / central, flow / central, flow / outer, times - theta[..., 9:]
        half = (out + there + back) / 2
        fast = half + np.sqrt(half**2 - out * back)
        rates, drug, product = [absorb, fast, out * back / fast], np.zeros_like(since), np.zeros_like(since)
        for i, rate in enumerate(rates):
            weight = 100 * absorb / central * (back - rate) / ((rates[i - 1] - rate) * (rates[i - 2] - rate))
            drug += weight * (decay := np.exp(-rate * since))
            product += weight * formed * (decay - np.exp(-lost * since)) / (lost - rate)
        return np.log(np.stack([drug, product], -2).clip(1e-12)), np.stack(errors, -2)

    bounds = {
        **_logs(absorption=(0.5, 3), clearance=(2, 12), central=(10, 50), flow=(2, 15), outer=(30, 200)),
        **_logs(formation=(0.02, 0.3), loss=(0.05, 0.5), drug_error=(0.05, 0.25), product_error=(0.05, 0.25)),
    }
    return box(
        bounds | {"lag": (0, 0.2)},
        lambda theta, rng: rng.lognormal(*logarithms(theta)),
        lambda data: lambda theta: log_normal(np.log(data), *logarithms(theta)).sum((1, 2)),
        "vector",
    )


def lens() -> BlackBox:
    """An Einstein ring of 20 x 20 pixels: an elliptical lens with its light and an outer shear, and one source."""
    u, v = 0.2 * (np.indices((20, 20), np.float32).reshape(2, -1) - 9.5)

    def image(*theta: Array) -> Array:
        radius, x0, y0, e1, e2, g1, g2, glow, xs, ys, size, light = np.array(theta, np.float32)
        x, y = u - x0, v - y0
        px, py = (1 - e1) * x - e2 * y, (1 + e1) * y - e2 * x
        r2 = x * px + y * py + 0.01
        bend = radius / np.sqrt(r2)
        dx, dy = u - xs - bend * px - g1 * u - g2 * v, v - ys - bend * py + g1 * v - g2 * u
        return light * np.exp((dx * dx + dy * dy) * (-0.5 / size**2)) + glow / (1 + 8 * r2)

    bounds = {"radius": (0.8, 1.4), **_numbered("centre", 2, (-0.1, 0.1)), **_numbered("ellipse", 2, (-0.15, 0.15))}
    bounds |= {**_numbered("shear", 2, (-0.06, 0.06)), "glow": (3, 15), **_numbered("source", 2, (-0.3, 0.3))}
    return with_white_noise(image, bounds | {"size": (0.12, 0.3), "light": (4, 12)}, 1.0, (20, 20))


def resonator() -> BlackBox:
    """A microwave resonator's I and Q at 100 frequencies, to 0.3%. The posterior is 10⁻²⁰ of the prior."""
    f = np.linspace(-1, 1, 100)

    def transmission(*theta: Array) -> Array:
        centre, log_width, depth, skew, gain, phase, delay = theta
        notch = 1 - depth * np.exp(1j * skew) / (1 + 2j * (f - centre) / np.exp(log_width))
        s21 = gain * np.exp(1j * (phase - delay * f)) * notch
        return np.concatenate([s21.real, s21.imag], -1)

    bounds = {"centre": (-0.5, 0.5), **_logs(width=(0.05, 0.5)), "depth": (0.2, 0.95), "skew": (-0.6, 0.6)}
    bounds |= {"gain": (0.5, 1.5), "phase": (-np.pi, np.pi), "delay": (0, 2)}
    return with_white_noise(transmission, bounds, 0.003, (2, 100))


def lynx_hare() -> BlackBox:
    """21 yearly counts of prey and predator under the Lotka-Volterra equations, with lognormal noise.

    The prior is that of Carpenter (2018). Observations are simulated near his fit to the Hudson's Bay Company's pelts.
    """
    steps, h = 10, 0.1

    def path(theta: Any, u: Any, v: Any, exp: Callable[[Any], Any]) -> Array:
        """Integrate the log-populations by Runge-Kutta steps, from numbers or from arrays of them."""

        def slope(u: Any, v: Any) -> tuple[Any, Any]:
            return theta[0] - theta[1] * exp(v), theta[3] * exp(u) - theta[2]

        points = [(u, v)]
        for _ in range(20 * steps):
            u1, v1 = slope(u, v)
            u2, v2 = slope(u + h / 2 * u1, v + h / 2 * v1)
            u3, v3 = slope(u + h / 2 * u2, v + h / 2 * v2)
            u4, v4 = slope(u + h * u3, v + h * v3)
            u, v = u + h / 6 * (u1 + 2 * u2 + 2 * u3 + u4), v + h / 6 * (v1 + 2 * v2 + 2 * v3 + v4)
            points.append((u, v))
        return np.array(points[::steps])

    def simulator(theta: Array, rng: Generator) -> Array:
        try:
            return rng.lognormal(path(theta.tolist(), math.log(theta[4]), math.log(theta[5]), math.exp), theta[6:])
        except OverflowError:
            return np.full((21, 2), np.nan)

    def log_likelihood(data: Array, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            means = path(theta.T, np.log(theta[:, 4]), np.log(theta[:, 5]), np.exp)
            return np.fmax(log_normal(np.log(data)[..., None], means, theta[:, 6:].T).sum((0, 1)), -1e100)

    rate, coupling = (stats.truncnorm(-mean / std, np.inf, mean, std) for mean, std in ((1, 0.5), (0.05, 0.05)))
    start, noise = stats.lognorm(1, scale=10), stats.lognorm(1, scale=1 / math.e)
    priors = {"alpha": rate, "beta": coupling, "gamma": rate, "delta": coupling}
    priors |= {"hares": start, "lynxes": start, "hare_noise": noise, "lynx_noise": noise}
    fitted = 0.55, 0.028, 0.8, 0.024, 34, 5.9, 0.25, 0.25
    bounds = {name: (0.8 * value, 1.2 * value) for name, value in zip(priors, fitted, strict=True)}
    return replace(box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector"), priors=priors)


def chirp() -> BlackBox:
    """Half a second of whitened strain from a merger. The likelihood has many modes."""
    times = np.arange(256) / 512

    def strain(mass: Array, spin: Array, merger: Array, phase: Array, amplitude: Array) -> Array:
        left = np.float32((merger - times).clip(1e-4) / (5 * 4.93e-6 * mass))
        eighth = np.sqrt(np.sqrt(np.sqrt(left)))
        envelope = 3 / eighth**2 * left**2 / (left**2 + 15**2)
        return amplitude * envelope * np.cos(np.float32(phase) - eighth**2 * (2 * eighth**3 + np.float32(spin)))

    bounds = {"mass": (20, 35), "spin": (-2, 2), "merger": (0.42, 0.48), "phase": (0, 2 * np.pi), "amplitude": (1.5, 4)}
    return replace(with_white_noise(strain, bounds, 1.0), angles=("phase",))


def orbit() -> BlackBox:
    """Twelve sky positions on part of a companion's orbit. The posterior has two thin, curved modes."""
    times = np.sort(np.random.default_rng(2).uniform(0, 12, 12)) - 6

    def positions(*theta: Array) -> Array:
        log_axis, e, cos_tilt, periastron, node, phase, mass = theta
        mean = phase + 2 * np.pi * times * np.sqrt(mass) * np.exp(-1.5 * log_axis)
        anomaly = mean + e * np.sin(mean)
        for _ in range(3):
            anomaly -= (anomaly - e * np.sin(anomaly) - mean) / (1 - e * np.cos(anomaly))
        plane = np.exp(log_axis + 1j * periastron) * (np.cos(anomaly) - e + 1j * np.sqrt(1 - e**2) * np.sin(anomaly))
        sky = np.exp(1j * node) * (plane.real + 1j * cos_tilt * plane.imag)
        return np.concatenate([sky.real, sky.imag], -1)

    bounds = {**_logs(axis=(8, 25)), "eccentricity": (0, 0.7), "cos_tilt": (-1, 1), "periastron": (0, 2 * np.pi)}
    bounds |= {"node": (0, 2 * np.pi), "phase": (-np.pi, np.pi), "mass": (1.2, 1.8)}
    return replace(
        with_white_noise(positions, bounds, 0.15, (2, 12)),
        angles=("periastron", "node", "phase"),
        mirror=lambda theta: theta + theta.new_tensor([0, 0, 0, np.pi, np.pi, 0, 0]),
    )


def subjects() -> BlackBox:
    """Reaction times of 24 subjects on 10 days, each with a level and a slope from a correlated population."""
    design = np.c_[np.ones(10), np.arange(10)]
    inverse = np.linalg.inv(design.T @ design)

    def simulator(theta: Array, rng: Generator) -> Array:
        level, slope, levels, slopes, rho, noise = theta
        a, b = rng.normal(size=(2, 24))
        own = np.c_[level + levels * a, slope + slopes * (rho * a + np.sqrt(1 - rho**2) * b)]
        return rng.normal(own @ design.T, noise)

    def log_likelihood(data: Array, theta: Array) -> Array:
        (level, slope, levels, slopes, rho, noise), fits = each(theta), data @ design @ inverse
        a, b = levels**2 + noise**2 * inverse[0, 0], slopes**2 + noise**2 * inverse[1, 1]
        c, x, y = rho * levels * slopes + noise**2 * inverse[0, 1], fits[:, 0] - level, fits[:, 1] - slope
        within = 8 * log_normal(np.sqrt(np.square(data - fits @ design.T).sum(1) / 8), 0, noise)
        return (within + log_normal(x, 0, np.sqrt(a)) + log_normal(y, c / a * x, np.sqrt(b - c**2 / a))).sum(1)

    bounds = {"level": (200, 320), "slope": (-5.0, 25.0), "levels": (5, 60), "slopes": (1, 12)}
    bounds |= {"rho": (-0.8, 0.8), "noise": (10, 45)}
    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector")


def factor() -> BlackBox:
    """One hidden autoregressive driver, seen in four noisy channels for 120 steps. Its likelihood is Kalman's."""

    def simulator(theta: Array, rng: Generator) -> Array:
        path = [rng.normal()]
        for kick in rng.normal(0, np.sqrt(1 - theta[0] ** 2), 119):
            path.append(theta[0] * path[-1] + kick)
        return rng.normal(np.outer(path, theta[1:5]), theta[5:])

    def log_likelihood(data: Array, theta: Array) -> Array:
        keep, loading, noise = theta[:, 0].copy(), theta[:, 1:5], theta[:, 5:]
        total = len(data) * log_normal(np.sqrt(np.square(data).mean(0)), 0, noise).sum(1)
        information, mean, variance = np.square(loading / noise).sum(1), 0.0, 1.0
        for pull in data @ (loading / noise**2).T:
            after = 1 / (1 / variance + information)
            update = after * (mean / variance + pull)
            total += 0.5 * (np.log(after / variance) + update**2 / after - mean**2 / variance)
            mean, variance = keep * update, 1 + keep**2 * (after - 1)
        return total

    bounds = {"persistence": (0.3, 0.97), "loading_0": (0.3, 1.5), **_numbered("loading", 3, (-1.5, 1.5))}
    bounds |= _numbered("noise", 4, (0.3, 1.2))
    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector")


def occupancy() -> BlackBox:
    """Detections of a rare species at 120 sites on five visits, most of them zeros."""
    habitat, season = np.random.default_rng(3).normal(size=120), np.linspace(-1, 1, 5)

    def chances(theta: Array) -> tuple[Array, Array]:
        presence, by_habitat, detection, by_season = each(theta)
        return special.expit(presence + by_habitat * habitat), special.expit(detection + by_season * season)

    def simulator(theta: Array, rng: Generator) -> Array:
        present, seen = chances(theta)
        return ((rng.random(120) < present)[:, None] & (rng.random((120, 5)) < seen)).astype(int)

    def log_likelihood(data: Array, theta: Array) -> Array:
        present, seen = chances(theta)
        history = np.exp(np.log(seen) @ data.T + np.log1p(-seen) @ (1 - data.T))
        return np.log(present * history + (1 - present) * ~data.any(1)).sum(1)

    bounds = {"presence": (-2.5, 0.5), "by_habitat": (-2, 2), "detection": (-2, 0.5), "by_season": (-1.5, 1.5)}
    return box(bounds, simulator, lambda data: partial(log_likelihood, data), "vector")


def _counts(draw: Callable[[Array, Generator], Array]) -> BlackBox:
    """An absorbed power law with a thermal part and a line, in 120 channels. `draw` makes the counts of some rates."""
    energy = np.geomspace(0.4, 9, 120)

    def rates(theta: Array) -> Array:
        norm, index, column, thermal, temperature, line, centre, width, background = each(theta)
        continuum = np.exp(norm) * energy ** (1 - index) + np.exp(thermal - energy / temperature) * energy**2
        return np.exp(-column * energy**-2.5) * continuum + line * _peak(energy, centre, width) + background

    def log_likelihood(data: Array, theta: Array) -> Array:
        return (data * np.log(expected := rates(theta)) - expected).sum(1)

    bounds = {**_logs(norm=(60, 300)), "index": (1.4, 2.4), "column": (0.05, 0.6), **_logs(thermal=(500, 5000))}
    bounds |= {"temperature": (0.2, 0.5), "line": (20, 80), "centre": (5.8, 6.8), "width": (0.3, 0.7)}
    bounds |= {"background": (3, 15)}
    return box(bounds, lambda theta, rng: draw(rates(theta), rng), lambda data: partial(log_likelihood, data), "vector")


def counts() -> BlackBox:
    """An X-ray spectrum by NumPy's Poisson sampler, whose stream of random numbers falls out of step."""
    return _counts(lambda rates, rng: rng.poisson(rates))


def counts_in_step() -> BlackBox:
    """The same spectrum by the inverse distribution function, which takes one random number for each channel."""
    return _counts(lambda rates, rng: stats.poisson.ppf(rng.random(len(rates)), rates))


def periodogram() -> BlackBox:
    """A star's power spectrum in 200 bins of four modes each, whose noise is skewed and proportional to the power."""
    f, modes = np.geomspace(1, 300, 200), 4

    def power(theta: Array) -> Array:
        slow, slow_knee, fast, fast_knee, hump, centre, width, white = np.exp(each(theta[..., :8]))
        slow_fall, fast_fall = each(theta[..., 8:])
        granulation = slow / (1 + (f / slow_knee) ** slow_fall) + fast / (1 + (f / fast_knee) ** fast_fall)
        return granulation + hump * _peak(f, centre, width) + white

    def log_likelihood(data: Array, theta: Array) -> Array:
        return -modes * (np.log(expected := power(theta)) + data / expected).sum(1)

    bounds = {
        **_logs(slow=(300, 3000), slow_knee=(2, 6), fast=(20, 100), fast_knee=(15, 40)),
        **_logs(hump=(10, 50), centre=(70, 110), width=(12, 25), white=(0.3, 1.5)),
    }
    return box(
        bounds | _numbered("fall", 2, (2.5, 4.5)),
        lambda theta, rng: rng.gamma(modes, power(theta) / modes),
        lambda data: partial(log_likelihood, data),
        "vector",
    )


def flares() -> BlackBox:
    """Two flares on a sloping baseline at 150 times, with Student noise of three degrees of freedom."""
    times, freedom = np.linspace(0, 10, 150), 3

    def flux(theta: Array) -> Array:
        level, slope, *flares = each(theta[..., :10])
        total = level + slope * (times - 5)
        for height, start, rise, fall in (flares[:4], flares[4:]):
            total = total + height * special.expit((times - start) / rise) * special.expit((start - times) / fall)
        return total

    def log_likelihood(data: Array, theta: Array) -> Array:
        squares = np.square((data - flux(theta)) / theta[:, 10:])
        return -(np.log(theta[:, 10:]) + (freedom + 1) / 2 * np.log1p(squares / freedom)).sum(1)

    bounds = {"level": (-1, 1), "slope": (-0.2, 0.2)}
    for number, start in enumerate((2.0, 6.0), 1):
        own = {"height": (8, 20), "start": (start, start + 1), "rise": (0.1, 0.3), "fall": (0.5, 1.2)}
        bounds |= {f"{name}_{number}": limits for name, limits in own.items()}
    return box(
        bounds | {"noise": (0.2, 0.5)},
        lambda theta, rng: flux(theta) + theta[10] * rng.standard_t(freedom, len(times)),
        lambda data: partial(log_likelihood, data),
        "vector",
    )


MANY_PARAMETERS = by_name(three_by_two, pharmacokinetics, lens, resonator, lynx_hare)
NOT_ADDITIVE = by_name(counts, counts_in_step, periodogram, flares, subjects, factor, occupancy)
THIN_MODES = by_name(chirp, orbit)
