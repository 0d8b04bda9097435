"""The volume within a radius, as a coordinate.

With y(r) = ∫ A dr, where A is the area of the shell at r, the mass is ∫ ρ dy. So in y a symmetric
body is a plain interval, and the moving mesh serves it as it stands.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._compiled import Array
from .._geometry import simplex
from .._geometry.grid import Grid
from .._space.geometry import SYMMETRIES, Geometry
from .._space.space import Space
from .profile import Profile
from .reference import ReferenceDensity
from .snapshot import MovedSnapshot


class VolumeCoordinate:
    """The volume coordinate y of a ``geometry`` with a symmetry.

    Both r and y are measured from the geometry's origin.
    """

    def __init__(self, geometry: Geometry) -> None:
        assert geometry.symmetry
        self.geometry, self.symmetry = geometry, SYMMETRIES[geometry.symmetry]
        self._dim, self.origin = self.symmetry.power + 1, geometry.origin

    def volume(self, r: Array) -> Array:
        """Give y = angle × rᵈ / d, less its value at the origin."""
        power = self._odd(r + self.origin) - self._odd(self.origin)
        return self.symmetry.angle / self._dim * power

    @cached_property
    def axis(self) -> float:
        """The volume coordinate of the axis."""
        return float(self.volume(-self.origin)[0])

    def radius(self, y: Array) -> Array:
        """Give the radius r at which the volume coordinate is ``y``."""
        power = self._dim / self.symmetry.angle * y + self._odd(self.origin)
        return np.sign(power) * np.abs(power) ** (1 / self._dim) - self.origin

    def shell(self, r: Array, width: Array) -> Array:
        """Give the volume of a shell of this ``width``, whose middle is at ``r``."""
        return self.volume(r + width / 2) - self.volume(r - width / 2)

    def area(self, r: Array) -> Array:
        """Give the area A = dy/dr of the shell at ``r``."""
        return self.symmetry(r + self.origin)

    def _odd(self, r: Array) -> Array:
        """Give rᵈ, continued as an odd function so that a trial step may pass the axis."""
        return np.sign(r) * np.abs(r) ** self._dim

    @cached_property
    def flat(self) -> Geometry:
        """The domain in y."""
        domain = self.geometry.domain
        grid = domain.grid.moved(self.volume(domain.grid.points))
        return Geometry(replace(domain, grid=grid), np.zeros(1), self.geometry.kinds)


def shares_along(ends: Array, points: Array) -> Array:
    """Give the barycentric coordinates of ``points`` (n, 1) between ``ends`` (n, 2, 1)."""
    share = np.clip((points - ends[:, 0]) / (ends[:, 1] - ends[:, 0]), 0, 1)
    return np.hstack([1 - share, share])


class RadialSnapshot(MovedSnapshot):
    """The snapshot, in the radius r, of a mesh that moves in the volume coordinate y.

    The nodes are at ``y``, and ``rate`` is ẏ. ``flat`` is the same snapshot in y. The attributes
    ``rho0`` and ``profile`` stay in y.
    """

    def __init__(self, rho0: ReferenceDensity, y: Array, rate: Array, geometry: Geometry) -> None:
        self.coordinate = coordinate = VolumeCoordinate(geometry)
        if rho0.origin.any():  # a stored ρ₀ comes back with the domain's origin
            rho0 = replace(rho0, origin=np.zeros(1))
        self._flat = MovedSnapshot(rho0, y, rate, geometry)
        r = coordinate.radius(y)
        area = coordinate.area(r)
        velocity = np.divide(rate, area, out=np.zeros_like(rate), where=area > 0)
        super().__init__(rho0, r, velocity, geometry)

    @cached_property
    def grid(self) -> Grid:
        return self.flat.grid.moved(self.coordinate.radius(self.flat.grid.points))

    @property
    def flat(self) -> Any:
        return self._flat

    @cached_property
    def space(self) -> Space:
        return Space(self.grid.moved(self.x), self.origin, factor=self.coordinate.symmetry)

    @cached_property
    def volumes(self) -> Array:
        return self.flat.volumes

    @cached_property
    def profile(self) -> Profile:
        return self.flat.profile

    def density_in(self, cells: Array, local: Array) -> Array:
        y = self.coordinate.volume(self.space.places_in(cells, local))
        ends = self.grid.cells[cells]
        return self.flat.density_in(cells, shares_along(self.flat.x[ends], y))

    def particles(self) -> tuple[Array, Array]:
        y, masses = self.flat.particles()
        return self.coordinate.radius(y), masses

    def front(self) -> Array:
        """Give the radii of the front. A free inner edge that has reached the axis is none."""
        radii, axis = super().front(), self.coordinate.axis
        return radii[self.coordinate.volume(radii[:, 0]) > axis + 1e-14 * abs(axis)]

    def remapped(self, geometry: Geometry, shares: Array | float = 1.0) -> Profile:
        """Give the density in a ``geometry``'s cells, each with the mass that lies in it."""
        in_y, space = VolumeCoordinate(geometry).flat, geometry.space
        profile = self.flat.remapped(in_y, shares)
        held = (space.rule_weights(*simplex.quadrature(1)) * profile.samples()).sum(axis=1)
        factors = profile.means() * in_y.domain.grid.volumes / np.maximum(held, 1e-300)
        return replace(profile, scale=profile.scale * factors)

    def __reduce__(self) -> tuple[Any, ...]:
        flat = self.flat
        return RadialSnapshot, (flat.rho0, flat.x, flat.velocity, self.geometry), self._labels()
