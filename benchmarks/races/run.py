"""The table of races."""

import warnings

import femflow as ff
from benchmarks.races import problems
from benchmarks.timing import report, timed

SMOOTH = "heat_holes", "keller_segel", "plume", "heat_3d", "spots", "pore"


def _compare(name, ours, theirs):
    report(f"{name}: femflow ({ours:.2g} s) over NGSolve ({theirs:.2g} s)", ours / theirs)


def main():
    warnings.simplefilter("ignore", ff.FemflowWarning)  # a ladder starts too coarse
    for name in SMOOTH:
        race = getattr(problems, name)()
        _compare(f"{name} to {race.error:g}", ours := race.our_time(), race.their_time())
        if name in SMOOTH[:3]:
            error, seconds = race.run(1.2 * race.size, accuracy=race.error)
            report(f"{name}: accuracy= ({error:.1e}) over the best choice by hand", seconds / ours)
    race = problems.steady()
    mesh = race.their_mesh(race.size, 1)
    race.run(0.1)
    _compare("steady", race.run(race.size)[1], timed(lambda: race.theirs(mesh, 1, 0))[1])
    for m in (2, 5):
        race = problems.porous(m)
        _compare(f"porous, m = {m}, to {race.error:g}", race.our_time(), race.their_time())
