"""A run: its set-up from the user's arguments, and the loop that carries it through time."""
