"""Tests of gradients by the adjoint."""
