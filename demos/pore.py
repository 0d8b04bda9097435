"""A pore with charged walls opens into a bath of salt, and fills with counter-ions."""

import math

import numpy as np

import femflow as ff

PERMITTIVITY, WALL = 0.02, -2.0  # the Debye length is 0.1


def pore(size):
    outline = [(0, -0.6), (0.8, -0.6), (0.8, -0.2), (2, -0.2)]
    outline += [(x, -y) for x, y in reversed(outline)]
    mesh = ff.shapes.polygon(outline, size=lambda x: size * np.clip(4 - 4 * x[0], 1, 3))
    walls = {"wall": lambda x: (x[0] > 0.8) & (abs(x[1]) > 0.1999), "bath": lambda x: x[0] == 0}
    return mesh.with_boundaries(walls)


def main(out="out", size=0.015):
    phi = ff.Field("potential", PERMITTIVITY, boundary={"wall": WALL, "bath": 0.0})
    ions = {
        "cations": ff.Diffusion() + ff.Charge(phi, +1),
        "anions": ff.Diffusion() + ff.Charge(phi, -1),
    }
    start = {"cations": 1.0, "anions": 1.0}
    final = ff.solve(pore(size), ions, start, math.inf, boundary={"bath": ff.Value(1.0)}).final
    final.plot(f"{out}/pore.png")
    return final


if __name__ == "__main__":
    print(main())
