"""From raw data to a few summaries."""
