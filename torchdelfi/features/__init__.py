"""Feature extraction: from a raw simulation to a vector of fixed length, with one class for each kind of data."""
