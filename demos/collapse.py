"""A ball of cells collapses under its own signal, and its peak rises to 10¹².

With the time τ left, the density tends to U(r / √τ) / τ, where U(ξ) = 4 (6 + ξ²) / (2 + ξ²)². So
the profiles fall onto one curve when they are rescaled, and the peak times τ tends to U(0) = 6.
"""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import femflow as ff


def similarity(xi):
    return 4 * (6 + xi**2) / (2 + xi**2) ** 2


def main(out="out", cells=300, blow_up_at=1e12):
    solution = ff.solve(
        ff.shapes.interval(0, 2, cells),
        ff.Diffusion() + ff.Chemotaxis(ff.Field("signal", boundary={"right": 0})),
        lambda x: 30 * np.exp(-2 * x[0] ** 2),
        1.0,
        symmetry="spherical",
        blow_up_at=blow_up_at,
        output=f"{out}/collapse.pvd",  # which gets a frame for each power of ten of the peak
    )
    # Near the end, 1 / peak falls along a straight line, which reaches 0 at the time of blow-up.
    t, peak = solution.history["t"], solution.history["max_density"]
    late = peak > peak[-1] / 10
    slope, last = np.polyfit(t[late] - t[-1], 1 / peak[late], 1)
    end = t[-1] - last / slope

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    plain, rescaled, rate = figure.subplots(1, 3)
    r, xi = np.geomspace(1e-7, 2, 400), np.linspace(0, 6, 100)
    states = [state for state in solution.states if state.density.max() > 1e3]
    for state, colour in zip(states, colormaps["viridis"](np.linspace(0.9, 0, len(states)))):
        left = end - state.t
        plain.loglog(r, state.density_at(r[None]), color=colour)
        profile = left * state.density_at(xi[None] * left**0.5)
        rescaled.plot(xi, profile, color=colour)
    rescaled.plot(xi[::4], similarity(xi[::4]), "r.", label="4 (6 + ξ²) / (2 + ξ²)²")
    rate.semilogx(peak, peak * (end - t))
    rate.axhline(6, color="r", linestyle=":")
    plain.set(xlabel="r", ylabel="ρ", title="A profile for each power of ten")
    rescaled.set(xlabel="ξ = r / √τ", ylabel="τ ρ", title="The same profiles, rescaled")
    rate.set(xlabel="peak", ylabel="peak × τ", title=f"Blow-up at t = {end:.5f}")
    rescaled.legend()
    figure.savefig(f"{out}/collapse.png")
    return np.abs(profile / similarity(xi) - 1).max()


if __name__ == "__main__":
    print(f"The last profile is within {main():.2%} of the similarity solution.")
