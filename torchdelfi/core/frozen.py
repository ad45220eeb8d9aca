"""Numbers that are part of the file format. Changing one would change what a saved model gives, so none ever does.

A setting that is worth tuning is a stored field instead, and each file then holds its own. To make one of these
tunable, turn it into such a field, and give its value to a migration in `storage`.
"""

# Statistics of maps
LARGEST_COHERENCE = 1 - 1e-9  # so that a repeated channel has a finite atanh
NO_POWER = 1e-14  # of a map's total: what is left of an empty band after rounding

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
IMPOSSIBLE_COUNT = 20.0  # nats for each count below zero or above the trials, so that the checks warn of it

# Hard edges. The sigmoid of this cubic is the normal distribution function, to 0.00014 (Bowling et al. 2009).
PROBIT_LINEAR, PROBIT_CUBIC = 1.5976, 0.070566
PROBIT_REACH = 2 * (PROBIT_LINEAR / (3 * PROBIT_CUBIC)) ** 0.5  # the scale of that cubic's inverse
EDGE_RAMP = 0.8  # the scale of the logistic distribution whose tail is like an exponential's with a mean of one
SOFTPLUS_LIMIT = 20.0  # below minus this, a softplus is an exponential to within rounding in single precision
