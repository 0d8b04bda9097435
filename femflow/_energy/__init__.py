"""Energies, and what they become on a mesh."""
