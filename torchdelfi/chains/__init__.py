"""Reading the samples of an earlier analysis, whichever sampler wrote them. `preparing.py` is the way in."""
