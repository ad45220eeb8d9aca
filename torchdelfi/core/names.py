"""The names that users may choose among. Nothing here imports torch, so that a config can be checked at once."""

SIMULATIONS = "simulations"  # the store within a run's folder
ON_LOST = ("auto", "ignore", "fail")
ESTIMATORS = ("mdn", "gmm", "flow", "spline", "bayesian_mdn", "ensemble")
COMPRESSORS = ("auto", "none", "score", "linear", "neural")
KINDS = ("map", "sphere", "catalogue")
TAKES = ("numpy", "torch", "dict")
SUPERNOVAE = ("jla", "pantheon_plus", "des", "union3")
TASKS = ("two_moons", "slcp", "gaussian_linear_uniform", "damped_wave")
# With the parameters that each adds to those of the supernovae themselves.
COSMOLOGIES = {"lcdm": ("omega_m",), "wcdm": ("omega_m", "w0"), "w0wacdm": ("omega_m", "w0", "wa")}
