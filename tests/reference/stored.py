"""Make the solutions that are stored in tests/data/reference, by finite volumes on a square grid.

    python -m tests.reference.stored [NAME ...] [--cells N] [--out FOLDER]

Each problem is ∂ρ/∂t = ν Δρ^m + div(ρ ∇φ) between walls, where φ is a potential or W ∗ ρ. Nothing
here uses femflow. A file has the coordinates of its points, and then the density at each time.
"""

import argparse
import gzip
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
from scipy.interpolate import RegularGridInterpolator

from tests.reference import fixed_grid
from tests.reference.cases import cap, lattice, partial_ring, r2

POTENTIAL_LIFE = 1e-3  # the time after which a potential that depends on ρ is computed again


@dataclass(frozen=True)
class Square:
    """A problem on the square `span`², or on the L that is left if it is `notched`."""

    span: tuple[float, float]
    m: int
    start: Callable  # the density, as a function of points
    times: tuple[float, ...]
    cells: int  # of the grid, along a side, by default
    samples: int = 96  # the file's points along a side
    notched: bool = False
    nu: float = 1.0
    potential: Callable | None = None  # φ on the grid, from the cells' centres along a side and ρ

    def __post_init__(self):
        if self.notched if self.potential else self.nu != 1:
            raise ValueError("An L cannot have a potential, and ν needs one.")

    def table(self, cells):
        """The columns' names, and the columns."""
        if self.notched and cells % 2:
            raise ValueError(f"An L needs an even number of cells, not {cells}.")
        low, high = self.span
        centres = lattice([low], [high], cells)[0]
        points = lattice([low, low], [high, high], self.samples)
        if self.notched:
            points = points[:, points.min(axis=0) < (low + high) / 2]
        rho, columns = self._cell_means(cells), list(points)
        for duration in np.diff([0, *self.times]):
            rho = self._advanced(rho, centres, duration)
            linear = RegularGridInterpolator(
                (centres, centres), self._mirrored(rho), bounds_error=False, fill_value=None
            )
            columns.append(np.maximum(linear(points.T), 0))
        return ["x", "y", *(f"t={t:g}" for t in self.times)], np.array(columns)

    def _cell_means(self, cells, parts=6):
        low, high = self.span
        values = self.start(lattice([low, low], [high, high], parts * cells))
        return values.reshape(cells, parts, cells, parts).mean(axis=(1, 3))

    def _mirrored(self, rho):
        """The density, with the cells just behind the notch's walls equal to those before them."""
        rho, half = rho.copy(), len(rho) // 2
        if self.notched:
            rho[half, half:], rho[half:, half] = rho[half - 1, half:], rho[half:, half - 1]
        return rho

    def _advanced(self, rho, centres, duration):
        if self.potential is None:
            flat = fixed_grid.five_point(
                lambda _: rho.copy(), self.m, self.span, len(rho), duration, self.notched
            )
            return flat.reshape(rho.shape)
        rho, parts = rho.copy(), int(np.ceil(duration / POTENTIAL_LIFE))
        for _ in range(parts):
            phi = self.potential(centres, rho)
            _drift_and_diffuse(rho, phi, self.m, self.nu, centres[1] - centres[0], duration / parts)
        return rho


class Hump:
    """m = 2, from (1 − r²)₊ (1 + 2r²) in the plane, solved in the radius on [0, 2]."""

    cells = 2000

    def table(self, cells):
        r = lattice([0], [2], 2000)[0]
        return ["r", "t=0.25"], np.array([r, np.interp(r, *fixed_grid.radial_hump(cells))])


def egg_box(centres, rho):
    """V = sin 3πx sin 3πy."""
    return np.outer(np.sin(3 * np.pi * centres), np.sin(3 * np.pi * centres))


def gaussian_attraction(centres, rho):
    """W ∗ ρ for W = −e^(−r²) / π, which is a product of one factor for each axis."""
    factor = np.exp(-((centres - centres[:, None]) ** 2)) * (centres[1] - centres[0])
    return -factor @ rho @ factor / np.pi


PROBLEMS = {
    "bumps": Square(
        (-3, 3),
        m=3,
        nu=0.1,
        potential=gaussian_attraction,
        start=lambda x: 0.5 * (np.abs(x).max(axis=0) < 2.5),
        times=(2, 4),
        cells=288,
    ),
    "corner": Square(
        (0, 2),
        notched=True,
        m=1,
        start=lambda x: 0.2 + np.exp(-8 * r2(x - [[1.6], [0.5]])),
        times=(0.1, 0.5),
        cells=480,
    ),
    "flood": Square(
        (0, 2), notched=True, m=2, start=cap(1.5, 0.5, 0.4), times=(0.1, 1, 3), cells=480
    ),
    "horseshoe": Square((-1.5, 1.5), m=3, start=partial_ring, times=(0.1, 0.5, 5), cells=480),
    "hump": Hump(),
    "merge": Square(
        (-2, 2),
        m=2,
        start=lambda x: cap(-0.6, 0, 0.5)(x) + cap(0.6, 0.1, 0.5)(x) / 2,
        times=(0.05, 0.5),
        cells=480,
    ),
    "wells": Square(
        (0, 1),
        m=2,
        nu=0.05,
        potential=egg_box,
        start=lambda x: 32.0 * (r2(x - 0.5) < 0.01),
        times=(0.3,),
        cells=300,
        samples=100,
    ),
}


@numba.njit(cache=True, fastmath=True, inline="always")
def _slope(before, after):
    """The monotonised central slope, from the differences on the two sides of a cell."""
    central = (before + after) / 2
    return max(min(2 * before, 2 * after, central), 0) + min(max(2 * before, 2 * after, central), 0)


@numba.njit(cache=True, fastmath=True)
def _fluxes(flux, far_left, left, right, far_right, fall, m, nu):
    """h times the fluxes through a row of faces, given ρ in two cells on each side and φ's fall."""
    for j in range(len(flux)):
        a, b = left[j], right[j]
        from_left = a + _slope(a - far_left[j], b - a) / 2
        from_right = b - _slope(b - a, far_right[j] - b) / 2
        pressure = a - b if m == 1 else a * a - b * b if m == 2 else a * a * a - b * b * b
        flux[j] = nu * pressure + max(fall[j], 0) * from_left + min(fall[j], 0) * from_right


@numba.njit(cache=True, fastmath=True)
def _drift_and_diffuse(rho, phi, m, nu, h, duration):
    """Advance ρ in place by explicit steps, with upwind fluxes of second order for the drift."""
    n = len(rho)
    fall_x, fall_y = phi[:-1] - phi[1:], phi[:, :-1] - phi[:, 1:]
    steepest = np.abs(fall_x).max() + np.abs(fall_y).max()
    flux_x, flux_y, row = np.zeros((n + 1, n)), np.zeros(n + 1), np.zeros(n + 2)
    while duration > 0:
        longest = 0.9 * h * h / (4 * nu * m * rho.max() ** (m - 1) + 2 * steepest)
        dt = min(longest, duration / 10)  # ten steps share one look at the peak
        for _ in range(10):
            for i in range(1, n):
                before, after = rho[max(i - 2, 0)], rho[min(i + 1, n - 1)]
                _fluxes(flux_x[i], before, rho[i - 1], rho[i], after, fall_x[i - 1], m, nu)
            for i in range(n):
                for j in range(n):
                    row[j + 1] = rho[i, j]
                row[0], row[-1] = row[1], row[-2]
                _fluxes(flux_y[1:n], row, row[1:], row[2:], row[3:], fall_y[i], m, nu)
                for j in range(n):
                    gain = flux_x[i, j] - flux_x[i + 1, j] + flux_y[j] - flux_y[j + 1]
                    new = rho[i, j] + dt / h**2 * gain
                    rho[i, j] = new if abs(new) > 1e-60 else 0.0  # subnormal numbers are slow
        duration = duration - 10 * dt if dt == longest else 0.0


def make(name, folder, cells=None):
    """Solve the problem `name` on `cells` cells along a side, and write `folder`/`name`.csv.gz."""
    names, columns = PROBLEMS[name].table(cells or PROBLEMS[name].cells)
    path = Path(folder) / f"{name}.csv.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    with gzip.open(path, "wt") as file:
        np.savetxt(file, columns.T, "%.8g", ",", header=",".join(names), comments="")
    return path


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(PROBLEMS)}; by default, all")
    parser.add_argument("--cells", type=int, help="along a side; by default, each problem's own")
    parser.add_argument("--out", default="out/reference", help="the folder to write to")
    options = parser.parse_args(arguments)
    if unknown := sorted(set(options.names) - set(PROBLEMS)):
        parser.error(f"unknown problems {unknown}. Use any of: {' '.join(PROBLEMS)}")
    for name in options.names or PROBLEMS:
        print(make(name, options.out, options.cells), flush=True)


if __name__ == "__main__":
    main()
