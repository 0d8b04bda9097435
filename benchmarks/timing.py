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


def report(what, value):
    print(f"| {what} | {value:.3g} |", flush=True)
