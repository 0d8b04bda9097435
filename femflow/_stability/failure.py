"""The failure of an iteration, which another method or a shorter step may avoid."""


class NoConvergence(Exception):
    """An iteration has not converged. The message is the cause, as a clause of a sentence."""
