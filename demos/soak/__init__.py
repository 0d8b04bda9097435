"""Seeded random problems: one set for the promises, and one for the answers."""
