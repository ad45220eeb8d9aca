"""The comparisons, benchmarks and reproductions behind the scripts."""
