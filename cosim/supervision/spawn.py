"""Start a function of this very copy of the package in a process of its own."""

import os
import subprocess
import sys

from cosim.packages import ROOT

# The matrices are small, and more threads would only fight the other processes for the cores.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS"), "1")
_ANY_TEXT = {"PYTHONIOENCODING": "utf-8:backslashreplace"}  # on Windows a pipe gets the code page, which lacks most


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def child_environment() -> dict[str, str]:
    return {key: value for key, value in os.environ.items() if not key.startswith("HELICS_")} | _ONE_THREAD | _ANY_TEXT


def spawn(module: str, *arguments: str, stderr: int, detached: bool = True) -> "subprocess.Popen[bytes]":
    """Calls the module's ``main``, with pipes on its standard input and output.

    One that is not ``detached`` is killed with this process's group.
    """
    program = f"import sys; sys.path.insert(0, sys.argv[1]); from {module} import main; main(*sys.argv[2:])"
    return subprocess.Popen(
        [sys.executable, "-P", "-u", "-c", program, str(ROOT), *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=stderr,
        env=child_environment(),
        # Ctrl-C goes to the parent alone, which then stops the others in order. On Windows the child has a console
        # of its own, so that a bridge outlives the closing of the user's.
        start_new_session=detached,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0) | getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )
