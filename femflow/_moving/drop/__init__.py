"""Drops: a surface tension on the moving mesh, whose front is a contact line."""
