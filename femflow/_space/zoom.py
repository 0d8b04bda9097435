"""The integrals of a function that is narrower than the cells, by zooming in on it.

Each round samples the function at fresh points in some *pieces* of the simplices, and estimates
each piece's error from the samples' scatter. The pieces that hold nearly all of that error are
halved for the next round. So are their neighbours, since a feature may reach into those unseen.
The others are settled.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .._compiled import Array
from .._geometry import scatter, simplex
from .narrow import MISSED, Narrow, Sampled, Simplices

_GOAL = 1e-3  # the standard error to reach, as a share of ∫ |f|; the true error is mostly far less
_FIRST_POINTS = 120_000  # the points of the first round, in all the pieces together
_MOST_POINTS = 500_000  # a round of so many points is the last
_FEWEST_POINTS = 24  # in one piece
_ROUNDS = 100


class Integrals(NamedTuple):
    """What a function has in the ``chosen`` simplices, at each of its sampled times.

    ``moments`` has its means times each barycentric coordinate, (times, chosen, corners), and
    ``ends`` its least and its highest sample, (times, chosen, 2). ``doubtful`` is a place at which
    the integral has not settled, or None.
    """

    chosen: Array
    moments: Array
    ends: Array
    doubtful: Array | None


class _Pieces(NamedTuple):
    """Pieces of simplices."""

    owner: Array  # the simplex that each is in
    corners: Array  # its corners' barycentric coordinates there
    share: Array  # its share of that simplex's volume

    @classmethod
    def whole(cls, chosen: Array, corners: int) -> "_Pieces":
        return cls(chosen, np.tile(np.eye(corners), (len(chosen), 1, 1)), np.ones(len(chosen)))

    def halved(self, marked: Array, vertices: Array) -> "_Pieces":
        """Give the two halves of each ``marked`` piece in turn, by cutting its longest edge."""
        edges = simplex.edge_pairs(self.corners.shape[1] - 1)
        vectors = np.diff(vertices[marked][:, edges], axis=2)[:, :, 0]
        ends = edges[np.linalg.norm(vectors, axis=2).argmax(axis=1)]
        halves, rows = self.corners[marked, None].repeat(2, axis=1), np.arange(len(marked))
        middle = self.corners[marked[:, None], ends].mean(axis=1)
        halves[rows, 0, ends[:, 0]] = halves[rows, 1, ends[:, 1]] = middle
        corners = halves.reshape(-1, *halves.shape[2:])
        return _Pieces(self.owner[marked].repeat(2), corners, self.share[marked].repeat(2) / 2)


class _Round(NamedTuple):
    """What one round's samples show of each piece. The first axis is that of the pieces."""

    measure: Array  # its share of the simplex's volume, times the symmetry's mean weight in it
    moments: Array  # that measure times the mean of f λₐ, (pieces, times, corners)
    ends: Array  # the least and the highest sample, (pieces, times, 2)
    integral: Array  # ∫ f, (pieces, times)
    amount: Array  # ∫ |f|, summed over the times
    error: Array  # the standard error of ∫ f, summed over the times


def integrals(sampled: Sampled, simplices: Simplices, narrow: Narrow) -> Integrals:
    """Integrate the ``sampled`` function where it is ``narrow``, and wherever that leads."""
    pieces = _Pieces.whole(narrow.chosen, simplices.corners)
    is_entered = np.isin(np.arange(len(simplices.nodes)), narrow.chosen)
    points = max(_FIRST_POINTS // len(narrow.chosen), _FEWEST_POINTS)
    settled: list[tuple[Array, _Round]] = []
    amount_settled, parents = narrow.elsewhere, np.empty((0, len(sampled.times)))
    for number in range(_ROUNDS):
        seen = _sampled_round(sampled, simplices, pieces, points, number)
        errors = np.maximum(seen.error, _shortfall(seen.integral, parents))
        amount = max(amount_settled + seen.amount.sum(), errors.max(), 1e-300)
        errors /= amount
        vertices = simplices.positions(pieces.owner, pieces.corners).transpose(1, 2, 0)
        is_unsettled = _holds_the_error(errors)
        beside = simplices.around(pieces.owner[is_unsettled]) & ~is_entered
        error = np.linalg.norm(errors)
        if error <= _GOAL or len(errors) * points >= _MOST_POINTS or number == _ROUNDS - 1:
            settled.append((pieces.owner, seen))
            break
        goes_on = _with_neighbours(vertices, is_unsettled)
        settled.append((pieces.owner[~goes_on], _Round(*(part[~goes_on] for part in seen))))
        amount_settled += seen.amount[~goes_on].sum()
        parents = seen.integral[goes_on]
        halves = pieces.halved(np.flatnonzero(goes_on), vertices)
        entering = _Pieces.whole(np.flatnonzero(beside), simplices.corners)
        pieces = _Pieces(*map(np.concatenate, zip(halves, entering)))
        is_entered |= beside
        points = max(3 * points // 4, _FEWEST_POINTS)  # so the points get denser in each round
    leads_further = error > _GOAL and beside.any()
    has_failed = leads_further or np.linalg.norm(seen.error / amount) > MISSED / 2
    return _summed(settled, vertices[errors.argmax(), 0] if has_failed else None)


def _sampled_round(
    sampled: Sampled, simplices: Simplices, pieces: _Pieces, points: int, number: int
) -> _Round:
    """Sample the function at about so many ``points`` in each piece.

    The round's ``number`` chooses the points, so that no two rounds have the same ones.
    """
    count, corners = len(pieces.owner), simplices.corners
    local = scatter.dealt(corners, points, np.arange(count) + (number + 1) * count) @ pieces.corners
    x = simplices.positions(pieces.owner, local)
    values, factors = sampled(x).transpose(1, 0, 2), simplices.factor_at(x)
    weighted = values * (pieces.share[:, None] * factors)[:, None]
    centres = simplices.places[:, pieces.owner].mean(axis=2)
    volumes = simplices.weights[pieces.owner].sum(axis=1)
    volumes /= np.maximum(simplices.factor_at(centres), 1e-300)
    # The points come in sets whose mean is the piece's centre, so a slope adds no scatter.
    by_set = weighted.reshape(count, len(sampled.times), corners, -1).mean(axis=2)
    departure = np.abs(by_set - by_set.mean(axis=2, keepdims=True)).sum(axis=1)
    return _Round(
        pieces.share * factors.mean(axis=1),
        weighted @ local / local.shape[1],
        np.stack([values.min(axis=2), values.max(axis=2)], axis=2),
        volumes[:, None] * by_set.mean(axis=2),
        volumes * np.abs(weighted).mean(axis=2).sum(axis=1),
        volumes * np.hypot.reduce(departure, axis=1) / departure.shape[1],
    )


def _shortfall(integral: Array, parents: Array) -> Array:
    """Give each piece half of what it and its twin lack of their parent's integral.

    A speck that one round has met is then not given up because the next has missed it.
    """
    twins = integral[: 2 * len(parents)].reshape(len(parents), 2, integral.shape[1]).sum(axis=1)
    halves = np.abs(twins - parents).sum(axis=1).repeat(2) / 2
    return np.pad(halves, (0, len(integral) - len(halves)))


def _holds_the_error(errors: Array) -> Array:
    """Mark all the pieces but those whose relative ``errors`` together are far under the goal."""
    order = np.argsort(errors)
    is_marked = np.ones(len(errors), bool)
    is_marked[order[(errors[order] ** 2).cumsum() <= (_GOAL / 4) ** 2]] = False
    return is_marked


def _with_neighbours(vertices: Array, is_marked: Array) -> Array:
    """Also mark the pieces, with these ``vertices``, that may touch a marked one."""
    centres = vertices.mean(axis=1)
    radii = np.linalg.norm(vertices - centres[:, None], axis=2).max(axis=1)
    distance, nearest = cKDTree(centres[is_marked]).query(centres)
    return distance <= radii + radii[is_marked][nearest]


def _summed(settled: list[tuple[Array, _Round]], doubtful: Array | None) -> Integrals:
    """Add up the ``settled`` pieces of each simplex, which come with their owners."""
    owners, rounds = zip(*settled)
    order = np.argsort(owner := np.concatenate(owners), kind="stable")
    chosen, firsts = np.unique(owner[order], return_index=True)
    pieces = _Round(*(np.concatenate(parts)[order] for parts in zip(*rounds)))
    measures = np.maximum(np.add.reduceat(pieces.measure, firsts), 1e-300)
    moments = np.add.reduceat(pieces.moments, firsts) / measures[:, None, None]
    lows = np.minimum.reduceat(pieces.ends[:, :, 0], firsts)
    highs = np.maximum.reduceat(pieces.ends[:, :, 1], firsts)
    ends = np.stack([lows.T, highs.T], axis=2)
    return Integrals(chosen, moments.transpose(1, 0, 2), ends, doubtful)
