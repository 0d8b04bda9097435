"""Fit a model of cells that close a scratch: ∂ρ/∂t = div(D ρ ∇ρ) + r ρ (1 − ρ / K).

The measurements are made up here, by plain finite differences with known parameters and some noise.
Lengths are in micrometres, and times in hours.
"""

import numpy as np

import femflow as ff

TRUTH = {"D": 1800.0, "r": 0.05, "K": 1.0}
TIMES = np.array([12.0, 24.0, 36.0, 48.0])
PLACES = np.linspace(50, 1850, 37)
NOISE = 0.02


def scratched(x):
    """A layer of cells, from which a strip 600 µm wide has been scraped."""
    return 0.7 * (np.abs(x[0] - 950) >= 300)


def measurements(D, r, K):
    h, dt = 5.0, 0.004
    x = np.arange(h / 2, 1900, h)
    rho, rows = scratched([x]), []
    for _ in TIMES:
        for _ in range(round(12 / dt)):
            spreading = np.diff(np.pad(D * rho**2 / 2, 1, mode="edge"), 2) / h**2
            rho = rho + dt * (spreading + r * rho * (1 - rho / K))
        rows.append(np.interp(PLACES, x, rho))
    return np.array(rows) + np.random.default_rng(1).normal(0, NOISE, (len(TIMES), len(PLACES)))


def model(D, r, K):
    energy = ff.Diffusion(m=2, nu=D / 2) + ff.Source(lambda rho: r * rho * (1 - rho / K))
    dish = ff.shapes.interval(0, 1900, 95)
    solution = ff.solve(dish, energy, scratched, TIMES[-1], save_at=TIMES)
    return [solution.at(t).density_at([PLACES]) for t in TIMES]


def main(out="out"):
    fit = ff.fit(model, measurements(**TRUTH), {"D": 600.0, "r": 0.15, "K": 3.0})
    fit.plot(f"{out}/scratch_assay.png", x=PLACES)
    return fit


if __name__ == "__main__":
    print(main())
