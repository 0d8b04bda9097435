"""Tests of `femflow/_results`: states, solutions and stored runs."""
