"""A count of a run's work. Choices that depend on cost use it, and never the clock."""

from typing import NamedTuple


class Price(NamedTuple):
    """The cost of an operation on n items, which is ``overhead`` + ``per_item`` × n^``power``."""

    overhead: float
    per_item: float
    power: float = 1.0

    def of(self, items: float) -> float:
        """Give the cost of the operation on so many ``items``."""
        return self.overhead + self.per_item * items**self.power


class Work(NamedTuple):
    """The counts of ``Solution.stats``, and their ``cost``.

    ``attempts`` are the steps that were tried. ``evaluations`` are those of the right-hand side, or
    of the energy and its gradient, and include a stabilised step's stages. The unit of cost is
    about a microsecond on one core, but only ratios of costs have to be right.
    """

    attempts: int = 0
    evaluations: int = 0
    factorizations: int = 0
    cost: float = 0.0


class Meter:
    """A counter of the work in one step or one transfer, on top of the work done ``before``."""

    def __init__(self, before: Work | None = None) -> None:
        self.attempts, self.evaluations, self.factorizations, self.cost = before or Work()

    def evaluated(self, cost: float, times: int = 1) -> None:
        """Count so many evaluations, each of which has this ``cost``."""
        self.evaluations += times
        self.cost += times * cost

    def factorized(self, cost: float) -> None:
        """Count one factorization of this ``cost``."""
        self.factorizations += 1
        self.cost += cost

    def add(self, work: Work) -> None:
        """Count some ``work`` that another meter has measured."""
        self.attempts += work.attempts
        self.evaluations += work.evaluations
        self.factorizations += work.factorizations
        self.cost += work.cost

    def reading(self) -> Work:
        """Give all the work so far."""
        return Work(self.attempts, self.evaluations, self.factorizations, self.cost)
