"""A density on a mesh: its shape within cells, its recovery, and its transfer to another mesh."""
