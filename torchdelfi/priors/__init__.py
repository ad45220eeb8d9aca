"""Named, bounded priors."""
