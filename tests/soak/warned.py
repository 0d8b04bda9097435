"""How often a large error is warned of, and a small one: `python -m tests.soak.warned`.

Problems with formulas run on meshes from far too coarse to fine, by default and on the fixed mesh.
Those that can defeat a moving mesh run on one too: barriers, pulled waves and corners.
"""

import warnings
from functools import partial

import femflow as ff
from tests.reference import formulas as f

PROBLEMS = {
    "carried": f.carried,
    "carried in 2D": partial(f.carried, dim=2, distance=15.0),
    "stirred": f.stirred,
    "breakthrough": f.breakthrough,
    "Fisher": f.fisher,
    "Fisher in 2D": partial(f.fisher, dim=2, t_end=10.0),
    "Nagumo": f.nagumo,
    "spreading": f.spreading,
    "porous": f.porous,
    "porous, m = 4": partial(f.porous, m=4, dim=1),
    "trapped": f.trapped,
    "draining": f.draining,
    "absorbed": f.absorbed,
    "growing": f.growing,
}
MOVING = {
    "barrier": f.barrier,
    "high barrier": partial(f.barrier, height=20.0, t_end=1e9),
    "barrier in 2D": partial(f.barrier, height=10.0, dim=2, t_end=2e4),
    "low barrier": f.settling,
    "Fisher": f.fisher,
    "Fisher for long": partial(f.fisher, t_end=60.0),
    "Fisher in 2D": PROBLEMS["Fisher in 2D"],
    "Nagumo": f.nagumo,
    "corner": f.corner,
    "thin corner": partial(f.corner, width=0.1),
    "carried": f.carried,
    "porous": f.porous,
    "porous, m = 4": PROBLEMS["porous, m = 4"],
}
SIZES = 2.0, 1.4, 1.0, 0.7, 0.5, 0.35, 0.25, 0.15


def run(name, size, motion):
    """Its error, and whether it warned."""
    case = (PROBLEMS | MOVING)[name](size)
    with warnings.catch_warnings(record=True, action="always") as warned:
        final = case.solve(motion=motion, progress=False).final
    return case.error(final), any(own.category is ff.FemflowWarning for own in warned)


def main(sizes=SIZES, motions=("auto", "fixed", "lagrangian")):
    """The shares that warn: of the runs that are over 10% wrong, and of those within 2%."""
    names = {"auto": PROBLEMS | MOVING, "fixed": PROBLEMS, "lagrangian": MOVING}
    cases = [
        {"name": name, "size": size, "motion": motion}
        for motion in motions
        for name in names[motion]
        for size in sizes[: None if name in PROBLEMS and motion != "lagrangian" else -1]
        if (name, motion) != ("barrier in 2D", "lagrangian")  # that mesh jams, and would never end
    ]
    large, small = [], []
    for case, (error, warned) in zip(cases, ff.sweep(run, cases)):
        print(*case.values(), f"{error:.1%}", "warned" * warned)
        if error > 0.1 or error <= 0.02:
            (large if error > 0.1 else small).append(warned)
    print(f"{sum(large)} of {len(large)} over 10% warn, and {sum(small)} of {len(small)} within 2%")
    return sum(large) / len(large), sum(small) / len(small)


if __name__ == "__main__":
    main()
