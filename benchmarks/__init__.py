"""Benchmarks: `make bench`, or `make bench ONLY="sums sweep"`. Ratios come from one run."""
