"""Samples, density and evidence of a learned likelihood at one observation."""
