"""A toy of the CMB's spectra TT, EE and TE in 60 bands, with cosmic variance and noise. A real one would call CAMB."""

import numpy as np

WIDTH, SKY = 25, 0.6
ELL = 30 + WIDTH * (np.arange(60) + 0.5)
NOISE = np.array([[2e-4], [2e-4]]) * ELL**2 / (2 * np.pi) * np.exp((ELL / 1500) ** 2)  # of T and E, in microkelvin²


def simulate(theta: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The acoustic waves of T and E are a quarter of a period apart, and baryons raise every second peak of T."""
    amplitude, tilt, spacing, baryons, damping, polarisation = theta
    phase = np.pi * (ELL / spacing + 0.27)
    size = np.sqrt(amplitude * (ELL / 550) ** (tilt - 1)) * np.exp(-((ELL / damping) ** 1.4) / 2)
    t, e = 45 * size * (np.cos(phase) - baryons), 9 * size * polarisation * ELL / 1000 * np.sin(phase)
    tt, ee = t**2 + 1500 * size**2 + NOISE[0], e**2 + 20 * (size * ELL / 1000) ** 2 + NOISE[1]
    # Each band's estimates follow a Wishart distribution, which is drawn by Bartlett's decomposition.
    modes, slope = SKY * WIDTH * (2 * ELL + 1), t * e / tt
    first, second = np.sqrt(tt * rng.chisquare(modes)), (ee - slope * t * e) ** 0.5
    cross = slope * first + second * rng.normal(size=len(ELL))
    return {
        "TT": first**2 / modes,
        "EE": (cross**2 + second**2 * rng.chisquare(modes - 1)) / modes,
        "TE": first * cross / modes,
    }
