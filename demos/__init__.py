"""Demos and benchmarks. Run one from the top folder: `python -m demos.lake`."""
