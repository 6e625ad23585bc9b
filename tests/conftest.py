import compileall
import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

from cosim.packages import PACKAGES, ROOT

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_sessionstart():
    """Where Python writes no bytecode by itself, each process that a test starts would compile the source again."""
    if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:  # as in a background job, whose children would inherit it
        signal.signal(signal.SIGINT, signal.default_int_handler)
    for package in PACKAGES:
        compileall.compile_dir(ROOT / package, quiet=2)


@pytest.fixture(scope="session", autouse=True)
def _device_records(tmp_path_factory):
    """What armed devices were found like stays out of the user's own records."""
    os.environ["EEM_COSIM_STATE"] = str(tmp_path_factory.mktemp("device_records"))


@pytest.fixture(scope="session")
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "feeders").is_dir():
        pytest.skip("the public data in ../shared is absent")
    return folder
