"""Tests of a finished model: the slow checks, and comparison by evidence."""
