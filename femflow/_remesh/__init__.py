"""Remeshing: when it is needed, the new mesh, and the transfer of mass to it."""
