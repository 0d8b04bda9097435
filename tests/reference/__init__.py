"""Independent solvers, known answers and awkward domains, which femflow is held to."""
