"""Mesh files. Each format gives a ``Raw`` mesh, and one path checks and cleans them all."""
