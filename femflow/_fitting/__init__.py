"""Derivatives of a user's model in its parameters, and fits of those to data."""
