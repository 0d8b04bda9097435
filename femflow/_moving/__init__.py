"""The moving mesh: the flow map, its contact with walls, and remeshing."""
