"""The scratch assay ρₜ = (D ρⁿ ρₓ)ₓ + r ρ (1 − ρ), by finite volumes and SciPy's LSODA."""

import numpy as np
from scipy.integrate import solve_ivp


def solve(D, r, n, times, places, height=0.7, cells=760):
    """The densities (times, places). The scratch is 600 wide, in the middle of [0, 1900]."""
    h = 1900 / cells
    x = h * (np.arange(cells) + 0.5)

    def rate(_, rho):
        pressure = np.pad(D * np.maximum(rho, 0) ** (n + 1) / (n + 1), 1, mode="edge")
        return np.diff(pressure, 2) / h**2 + r * rho * (1 - rho)

    start = height * (np.abs(x - 950) >= 300)
    options = {"rtol": 1e-7, "atol": 1e-9, "lband": 1, "uband": 1}
    rows = solve_ivp(rate, (0, times[-1]), start, "LSODA", times, **options).y.T
    return np.array([np.interp(places, x, row) for row in rows])
