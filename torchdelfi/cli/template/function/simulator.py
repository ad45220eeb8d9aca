"""A decaying signal, read 30 times with noise. Replace it with your own simulator."""

import numpy as np

TIMES = np.linspace(0.0, 3.0, 30)
NOISE = 0.2


def simulate(theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One data set. `theta` has the parameters in the order of the prior; draw all noise from `rng`."""
    amplitude, rate = theta
    return amplitude * np.exp(-rate * TIMES) + NOISE * rng.standard_normal(len(TIMES))
