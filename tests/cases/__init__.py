"""Whole problems, against published tables, formulas and independent solvers."""
