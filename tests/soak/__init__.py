"""Seeded random problems: for the promises, the answers, and walls that exchange mass."""
