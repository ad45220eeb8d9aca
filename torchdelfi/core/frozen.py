"""Numbers that are part of the file format. Changing one would change what a saved model gives, so none ever does.

A setting that is worth tuning is a stored field instead, and each file then holds its own. To make one of these
tunable, turn it into such a field, and move its value to `FORMER_SETTINGS`.
"""

from typing import Any

# By tag: the value of a field in the files that were written before it was stored.
FORMER_SETTINGS: dict[str, dict[str, Any]] = {
    "field": {
        "most_pixels": 4096,
        "most_pairs": 45,
        "levels": (0.003, 0.02, 0.06, 0.15, 0.3, 0.43, 0.57, 0.7, 0.85, 0.94, 0.98, 0.997),
        "fill_width": 1.0,
        "fill_fade": 1e-3,
    },
    "filters": {"band_ratio": 2 ** (1 / 3), "widest_band": 1 / 24, "fewest_modes": 8, "octave_width": 0.7},
    "overview": {"most_columns": 2000, "levels": (0.05, 0.25, 0.5, 0.75, 0.95)},
    "clipping": {"clip": 1.5, "steps": 25},
    "best_fit": {"steps": 8, "settled": 1e-6},
    "neural": {"farthest": 8.0},
    "trend": {"most_uncertain": 3.0},
    "flow_density": {"layers": 3, "hidden": 48},
}

# Statistics of maps
LARGEST_COHERENCE = 1 - 1e-9  # so that a repeated channel has a finite atanh
NO_POWER = 1e-14  # of a map's total: what is left of an empty band after rounding

# The ridge regression of format 1
RIDGE_EMPHASIS = 30.0  # scaled a column up, so that it escaped the penalty
RIDGE_BANDS = 8  # of each width

# The mixture density network
CORRELATION_BAND = 12  # correlations vary with theta only between summaries this close, which bounds the network's size
INPUT_GAIN = 2.0  # gives inputs that are uniform on [-1, 1] a variance near one
INPUT_REACH = 1.5  # beyond this, where the simulations end at one, a network sees no further change
TERM_GAIN = 0.3  # the trend's terms move more slowly than the rest, as they are already fitted
FARTHEST_RESIDUAL = 1e9  # whose square single precision still holds
LOG_SCALE_LIMIT = 15.0  # likewise

# The error of a fit
SHARED_DATA = 2.0  # fits to four fifths of the same simulations scatter half as much as their error (the jackknife)
STACKED_MEMBERS = 24  # of an ensemble in all, as many as a trend has

# Counts
OPEN_EDGE = 1e3  # the latent edge of an end level
IMPOSSIBLE_COUNT = 20.0  # nats for each count below zero or above the trials, so that the checks warn of it
