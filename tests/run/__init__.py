"""Tests of `femflow/_run`: what sets up, steers, checks and resumes a run."""
