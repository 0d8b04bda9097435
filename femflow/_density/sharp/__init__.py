"""A sharp front within the cells of a fixed mesh, recovered from the masses at its nodes."""
