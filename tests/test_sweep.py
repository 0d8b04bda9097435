"""Sweeps on local processes, on executors, and on a Dask cluster on loopback."""

import multiprocessing
import os
import subprocess
import sys
import time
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


@pytest.mark.parametrize(
    "kind", ["local", "threads", "dask", pytest.param("processes", marks=pytest.mark.slow)]
)
def test_results_and_errors_come_back_in_order(kind, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert thread_count() == 2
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


FORKING = """
import multiprocessing, concurrent.futures, femflow as ff

def run(size):
    energy = ff.Diffusion(2) + ff.Interaction(ff.kernels.Gaussian())
    return ff.solve(ff.shapes.disc(1, size=size), energy, 1.0, 1e-4).final.energy

expected = run(0.028)
with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    print(ff.sweep(run, [{"size": 0.028}], executor=pool)[0] / expected)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_forked_pool_finishes_after_the_parent_has_used_threads():
    environment = os.environ | {"OMP_NUM_THREADS": "2"}
    command = ["timeout", "-s", "KILL", "200", sys.executable, "-c", FORKING]
    assert float(subprocess.check_output(command, env=environment)) == pytest.approx(1, abs=1e-9)


def test_ctrl_c_hands_over_the_finished_results():
    def run(k):
        if k == 2:
            time.sleep(0.3)
            raise KeyboardInterrupt
        time.sleep(k > 2)
        return k * k

    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt) as caught:
        ff.sweep(run, [{"k": k} for k in range(4)], executor=pool)
    assert caught.value.results == [0, 1, None, None]
