"""A supernova sample, whatever release it came from."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class SupernovaCatalogue:
    z: np.ndarray  # in the frame of the CMB
    z_observed: np.ndarray  # for the factor (1 + z) of the luminosity distance
    magnitudes: np.ndarray
    covariance: np.ndarray
    offset: float = 0.0  # roughly, the magnitudes less the distance moduli
    light_curves: np.ndarray | None = None  # what alpha, beta and delta_M multiply, if not yet standardised
    caveat: str | None = None
