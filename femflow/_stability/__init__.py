"""Steady states on the fixed mesh: their modes, and their branches in a parameter."""
