"""Run the named benchmarks, or all of them, each in a fresh process on one thread."""

import os
import subprocess
import sys

BENCHMARKS = {
    "large": "large.main",
    "races": "races.run.main",
    "accuracy": "accuracy.main",
    "pond": "domains.ponds",
    "keller-segel": "chemotaxis.main",
    "assembly": "parts.assembly",
    "sums": "parts.sums",
    "remeshing": "parts.remeshing",
    "check": "check.main",
    "tracers": "parts.tracers",
    "probes": "measuring.probes",
    "rasters": "measuring.rasters",
    "estimate": "measuring.estimate",
    "fit": "fitting.main",
    "adjoint": "adjoint.main",
    "output": "parts.output",
    "reading": "parts.reading",
    "startup": "parts.startup",
    "1d": "parts.row_1d",
    "modes": "stability.modes",
    "release": "release.main",
    "interaction": "scale.interaction",
    "fields": "scale.fields",
    "spaces": "scale.spaces",
    "threads": "scale.threads",
    "scale": "scale.large",
    "sweep": "parts.sweep",
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(BENCHMARKS):
        sys.exit(f"Unknown benchmarks {sorted(unknown)}. Use any of: {' '.join(BENCHMARKS)}")
    print("| Measure | Result |\n| --- | --- |", flush=True)
    for name in sys.argv[1:] or BENCHMARKS:
        module, _, function = BENCHMARKS[name].rpartition(".")
        code = f"from benchmarks.{module} import {function}; {function}()"
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
        subprocess.run([sys.executable, "-c", code], env=os.environ | threads, check=True)
