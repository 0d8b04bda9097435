import os

import pytest

# The tests run side by side, so each keeps to one thread.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    parser.addoption(
        "--shake",
        type=int,
        metavar="SEED",
        help="change each run's data by 1e-13, as another processor's rounding may",
    )


def pytest_configure(config):
    if (seed := config.getoption("shake")) is not None:
        from tests import shaking

        shaking.install(seed)


@pytest.fixture(autouse=True)
def unshaken(request, monkeypatch):
    if (
        request.node.get_closest_marker("unshaken")
        and request.config.getoption("shake") is not None
    ):
        monkeypatch.setattr("tests.shaking.is_on", False)
