"""The default priors of the supernova problems."""

import math

import numpy as np
from scipy import stats

from torchdelfi.core.errors import unknown
from torchdelfi.core.names import COSMOLOGIES
from torchdelfi.priors.prior import Prior
from torchdelfi.problems.supernovae.catalogue import SupernovaCatalogue

_LABELS = {"omega_m": r"\Omega_\mathrm{m}", "w0": "w_0", "wa": "w_a", "M_B": "M_B", "delta_M": r"\delta M"}
_FLAT = {"omega_m": (0.01, 0.99), "w0": (-2.5, 0.0), "wa": (-8.0, 3.0)}
_OFFSET_WIDTH = 0.5  # in magnitudes, far wider than any sample leaves it
# Mean, width and bounds. All but wa are those of Alsing, Wandelt and Feeney (2018).
_JLA = {
    "omega_m": (0.3, 0.4, 0.0, 0.6),
    "w0": (-0.75, 0.75, -1.5, 0.0),
    "wa": (0.0, 2.0, -5.0, 2.0),
    "M_B": (-19.05, 0.1, -math.inf, math.inf),
    "alpha": (0.125, 0.025, -math.inf, math.inf),
    "beta": (2.6, 0.25, -math.inf, math.inf),
    "delta_M": (-0.05, 0.05, -math.inf, math.inf),
}
_JLA_COVARIANCE = -0.24  # between omega_m and w0


def default_prior(catalogue: SupernovaCatalogue, cosmology: str) -> Prior:
    if cosmology not in COSMOLOGIES:
        raise unknown("cosmology", cosmology, COSMOLOGIES)
    if catalogue.light_curves is None:
        flat = {name: stats.uniform(_FLAT[name][0], np.ptp(_FLAT[name])) for name in COSMOLOGIES[cosmology]}
        offset = Prior.truncated_gaussian([catalogue.offset], [[_OFFSET_WIDTH**2]])
        prior = Prior(flat | {"M_B": offset})
    else:
        names = [name for name in _JLA if name != "wa" or cosmology == "w0wacdm"]
        mean, std, low, high = np.array([_JLA[name] for name in names]).T
        covariance = np.diag(std**2)
        covariance[0, 1] = covariance[1, 0] = _JLA_COVARIANCE
        prior = Prior.truncated_gaussian(mean, covariance, low, high, names=names)
        prior = prior.given({"w0": -1.0}) if cosmology == "lcdm" else prior
    return Prior(prior, labels={name: _LABELS[name] for name in prior.names if name in _LABELS})
