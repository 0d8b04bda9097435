"""Results: states, solutions, files and pictures."""
