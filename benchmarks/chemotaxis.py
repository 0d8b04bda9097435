"""The Keller–Segel peak at t = 0.09, against a fixed grid with an FFT Poisson solve."""

import numba
import numpy as np
from scipy import fft

from benchmarks.accuracy import ladder, time_to
from benchmarks.timing import report, timed
from demos import keller_segel_2d
from tests.reference.cases import lattice, r2

PEAK = 523.8


@numba.njit(cache=True, fastmath=True)
def _rate(rho, potential, out, positive):
    """h² times the divergence of central fluxes, or of Scharfetter–Gummel's `positive` ones."""
    out[:] = 0
    n = len(rho)
    for i in range(n):
        for j in range(n):
            for k, q in ((i + 1, j), (i, j + 1)):
                if k < n and q < n:
                    rise = potential[k, q] - potential[i, j]
                    spread = rise / 2 / np.tanh(rise / 2) if positive and rise != 0 else 1.0
                    flux = spread * (rho[k, q] - rho[i, j]) + rise * (rho[k, q] + rho[i, j]) / 2
                    out[i, j] += flux
                    out[k, q] -= flux


def fixed_grid_peak(n, positive=False):
    """On [−3, 3]², zero-padded, with the FFT in single precision, by Heun's method."""
    n += 1  # a cell at the origin
    h, size = 6 / n, fft.next_fast_len(2 * n - 1, real=True)
    rho = 20 * np.exp(-r2(lattice([-3, -3], [3, 3], n))).reshape(n, n)
    offset = np.minimum(np.arange(size), size - np.arange(size))
    r = np.maximum(np.hypot(offset, offset[:, None]), 0.27)  # a cell's action on itself
    kernel = fft.rfft2(np.log(r) * h * h / (2 * np.pi)).real.astype(np.float32)

    def rate(rho):
        out, spectrum = np.empty_like(rho), fft.rfft2(rho.astype(np.float32), (size, size))
        _rate(rho, fft.irfft2(spectrum * kernel, (size, size))[:n, :n], out, positive)
        return out

    steps = int(0.09 * 4.2 / h**2) + 1
    for _ in range(steps):
        first = rate(rho) * (0.09 / steps / h**2)
        rho += (first + rate(rho + first) * (0.09 / steps / h**2)) / 2
    return rho.max()


def femflow_peak(n):
    return keller_segel_2d.run(1, 20, 0.09, 5 / n, progress=False).final.density_at([0, 0])


def main():
    times = []
    for name, peak, first in (
        ("femflow", femflow_peak, 8),
        ("FFT grid", fixed_grid_peak, 50),
        ("positive FFT grid", lambda n: fixed_grid_peak(n, True), 100),
    ):

        def run(n, peak=peak):
            value, time = timed(lambda: peak(n))
            return abs(value / PEAK - 1), time

        time, reached = time_to(ladder(run, 0.05, first, 1.25), 0.05)
        report(f"Keller–Segel peak to 5%: {name}, seconds{'' if reached else ', at least'}", time)
        times.append(time)
    report("Keller–Segel: FFT grid over femflow", times[1] / times[0])
    report("Keller–Segel: positive FFT grid over femflow", times[2] / times[0])
