"""The cost of a fit, in runs of its model."""

from functools import partial
from itertools import product
from unittest import mock

import femflow as ff
from benchmarks.timing import report, timed
from demos import scratch_assay as assay


def main():
    """Fit the scratch assay from each of the eight guesses that are three times out."""
    data, truth = assay.measurements(**assay.TRUTH), assay.TRUTH
    run = partial(assay.model, **truth)
    default = timed(run)[1]
    with mock.patch.object(ff, "solve", partial(ff.solve, motion="fixed")):
        fixed = timed(run)[1]
    seconds = []
    for factors in product((3, 1 / 3), repeat=3):
        guess = {name: factor * value for (name, value), factor in zip(truth.items(), factors)}
        fit, spent = timed(partial(ff.fit, assay.model, data, guess), 0)
        assert abs(fit.parameters["D"] - truth["D"]) < 3 * fit.standard_errors["D"], fit
        seconds.append(spent)
    for name, spent in (("fastest", min(seconds)), ("slowest", max(seconds))):
        report(f"The {name} fit of three parameters, over a default run", spent / default)
        report(f"The {name} fit of three parameters, over a run on the fixed mesh", spent / fixed)
