"""Tests of `femflow/_terms`: the equations that users state."""
