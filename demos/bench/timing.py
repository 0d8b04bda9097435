"""Clocks and the report."""

import resource
import sys
import time


def timed(work, enough=0.5, clock=time.process_time):
    """The result, and the least CPU time over repeats that take `enough` seconds together."""
    times = []
    while not times or (sum(times) < enough and len(times) < 30):
        start = clock()
        result = work()
        times.append(clock() - start)
    return result, min(times)


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def report(what, value, *, least=None, most=None):
    target = f"≥ {least:g}" if least else f"≤ {most:g}" if most else ""
    missed = (least and not value >= least) or (most and not value <= most)
    print(f"| {what} | {value:.3g} | {target}{', **missed**' if missed else ''} |", flush=True)
