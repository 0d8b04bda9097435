"""Tests of `femflow/_sums`: sums over pairs."""
