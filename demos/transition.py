"""The phase transition of a McKean–Vlasov equation: noisy oscillators on a ring fall into step.

Each is drawn to the others by the kernel −K cos r. The uniform state loses its stability at K = 2,
and beyond that the order parameter r solves r = I₁(Kr) / I₀(Kr).
"""

import numpy as np
from matplotlib.figure import Figure

import femflow as ff


def oscillators(strength):
    return ff.Diffusion() + ff.Interaction(ff.kernels.Radial(lambda r: -strength * np.cos(r)))


def order_parameter(state):
    return np.linalg.norm(state.integrate(lambda x: [np.cos(x[0]), np.sin(x[0])]))


def main(out="out", cells=200):
    ring = ff.shapes.interval(-np.pi, np.pi, cells)
    uniform = ff.branch(ring, oscillators, 1 / (2 * np.pi), (1, 4), boundary="periodic")
    in_step = uniform.switch(uniform.events[0])

    profiles, diagram = Figure(figsize=(10, 4), layout="constrained").subplots(1, 2)
    x = np.linspace(-np.pi, np.pi, 200)
    for strength, state in list(zip(in_step.parameters, in_step.states))[::-5]:
        mean = np.arctan2(*state.integrate(lambda x: [np.sin(x[0]), np.cos(x[0])]))
        phases = (x + mean + np.pi) % (2 * np.pi) - np.pi
        profiles.plot(x, state.density_at(phases), label=f"K = {strength:.2f}")
    profiles.set(xlabel="phase, from the mean", ylabel="density")
    profiles.legend()
    uniform.plot(ax=diagram, measure=order_parameter)
    in_step.plot(f"{out}/transition.png", ax=diagram, measure=order_parameter)
    return uniform, in_step


if __name__ == "__main__":
    print(*main(), sep="\n")
