"""Tests of `femflow/_moving`: the moving mesh and its remeshing."""
