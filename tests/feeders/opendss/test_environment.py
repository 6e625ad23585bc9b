"""The engine reads the environment when a thread first enters it."""

import subprocess
import sys
from pathlib import Path

import pytest

# The C library's array of variables is on the heap when the engine is loaded. It then moves, and its place is reused.
PROGRAM = """
import ctypes, os, sys, threading
from feeders.opendss.engine import new_engine, one_at_a_time

os.environ["FIRST"] = "1"
{load}
libc = ctypes.CDLL(None)
libc.malloc.restype = ctypes.c_void_p
os.environ.update((f"LATER_{{number}}", "1") for number in range(300))
for size in 8 * list(range(16, 4000, 8)):
    ctypes.memset(libc.malloc(size), 0x41, size)
thread = threading.Thread(target=one_at_a_time(lambda: print(new_engine().Basic.NumCircuits())))
thread.start()
thread.join()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it relies on the GNU C library's heap")
@pytest.mark.parametrize("load", ["one_at_a_time(new_engine)()", "import dss_python_backend  # as a user's session"])
def test_a_thread_can_enter_after_the_environment_has_grown(load):
    words = [sys.executable, "-c", PROGRAM.format(load=load)]
    done = subprocess.run(words, capture_output=True, text=True, timeout=90, cwd=Path(__file__).parents[3])
    assert (done.returncode, done.stdout) == (0, "0\n"), done.stderr
