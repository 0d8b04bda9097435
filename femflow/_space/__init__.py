"""Finite-element spaces: their unknowns, measure, element matrices and sparsity pattern."""
