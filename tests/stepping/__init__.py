"""Tests of `femflow/_stepping`: the schemes in time and their control."""
