"""The suites of scripts/benchmark.py. Each takes a `Bench` and returns the rows of a table."""
