"""The flow map in P1 elements: its density, its weak forms and their assembly."""
