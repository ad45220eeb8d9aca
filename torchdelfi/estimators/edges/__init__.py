"""The likelihood of summaries whose density ends abruptly, at an edge that the parameters move."""
