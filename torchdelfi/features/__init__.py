"""From a simulation to a vector, one small class for each way."""
