"""Model selection for all learning: a paired test, an information score, the focus region and the fitting effort."""
