"""Reading the samples of an earlier analysis, whichever sampler wrote them. `sources.read_chain` is the one door."""
