"""A partial ring, m = 3. The paper stops at t = 0.5; here the gap closes and the hole fills."""

import femflow as ff
from benchmarks import drawing
from tests.reference.cases import partial_ring


def main(out="out", size=0.05, times=(0.1, 0.2, 0.5, 2, 5)):
    mesh = ff.shapes.rectangle((-1.5, -1.5), (1.5, 1.5), size=size)
    solution = ff.solve(
        mesh,
        ff.Diffusion(m=3),
        partial_ring,
        times[-1],
        save_at=times,
        output=f"{out}/partial_ring.pvd",
    )
    drawing.snapshots(solution.states, f"{out}/partial_ring.png")
    return solution


if __name__ == "__main__":
    print(main())
