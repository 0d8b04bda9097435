"""Tests of `femflow/_fitting`: derivatives in parameters, and fits."""
