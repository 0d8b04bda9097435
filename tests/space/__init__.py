"""Tests of `femflow/_space`: degrees, surfaces, periodic sides and symmetry."""
