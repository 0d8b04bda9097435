"""Sweeps on local processes, on executors, and on a Dask cluster on loopback."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext

import numpy as np
import pytest

import femflow as ff
from femflow._compiled import thread_count


def cluster():
    from distributed import Client

    return Client(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"allowed_failures": 0},
    )


EXECUTORS = {
    "local": nullcontext,
    "threads": lambda: ThreadPoolExecutor(2),
    "processes": lambda: ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": cluster,
}


@pytest.mark.parametrize("kind", EXECUTORS)
def test_results_and_errors_come_back_in_order(kind):
    mesh = ff.shapes.interval(-1, 1, 40)

    def run(energy, die=False, **options):
        if die:
            os._exit(9)
        return ff.solve(mesh, energy, 1.0, 0.5, boundary="free", **options), thread_count()

    wells = [{"energy": ff.Potential(lambda x, k=k: k * x[0] ** 2 / 2)} for k in (1, 2)]
    bad = [{"energy": None}, {"energy": ff.Diffusion(), "scheme": "explicit", "dt": 0.1}]
    dying = [] if kind == "threads" else [{"energy": None, "die": True}]
    with EXECUTORS[kind]() as executor:
        first, refused, failed, *dead, last = ff.sweep(
            run, [wells[0], *bad, *dying, wells[1]], executor=executor
        )
    for k, (solution, threads) in ((1, first), (2, last)):
        assert solution.final.mesh.p.max() == pytest.approx(np.exp(-k / 2), rel=1e-3)
        assert threads == 1
    assert isinstance(refused, ff.InputError)
    assert isinstance(failed, ff.SolverError) and failed.solution.final.mass == pytest.approx(2)
    assert [isinstance(result, Exception) for result in dead] == [True] * len(dying)


def test_progress_and_an_empty_sweep(capsys):
    assert ff.sweep(lambda a: 2 * a, ({"a": a} for a in range(3)), workers=2, progress=True) == [
        0,
        2,
        4,
    ]
    assert "3/3" in capsys.readouterr().err
    assert ff.sweep(print, []) == []
