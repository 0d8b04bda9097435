"""Tests of `femflow/_fixed`: the fixed mesh."""
