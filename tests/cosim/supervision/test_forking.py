"""Each test forks in a new interpreter, as this one has threads."""

import json
import os
import subprocess
import sys
import textwrap

import psutil
import pytest

from cosim.packages import ROOT
from cosim.supervision.forking import can_fork

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

CHILD = """
import json, os, sys, psutil

def main(name):
    me = psutil.Process()
    files = [file.path for file in me.open_files()]
    told = [name, sys.stdin.readline(), me.ppid(), os.getsid(0) == me.pid, me.cmdline()[-1], files]
    print(json.dumps([*told, os.environ.get("HELICS_LOG_LEVEL"), "colorsys" in sys.modules]))
    print("\\N{OHM SIGN}", file=sys.stderr)
    if name == "raises":
        raise ValueError("in the copy")
"""
PREAMBLE = """
import json, os, sys, threading, time, psutil
from cosim import startup
from cosim.supervision.forking import can_fork, fork_each
startup.own_process()
"""


@pytest.fixture
def supervisor(tmp_path):
    (tmp_path / "child.py").write_text(CHILD)
    (tmp_path / "stuck.py").write_text("import os, time; print(os.getpid()); time.sleep(600)")

    (tmp_path / "user").mkdir()
    (tmp_path / "user" / "child.py").write_text("raise SystemExit('a file in the working folder has hidden ours')")

    def run(code):
        variables = {"PYTHONPATH": f"{ROOT}:{tmp_path}", "HELICS_LOG_LEVEL": "trace", "OPENBLAS_NUM_THREADS": "1"}
        words = [sys.executable, "-c", PREAMBLE + textwrap.dedent(code)]
        done = subprocess.run(words, cwd=tmp_path / "user", env=os.environ | variables, capture_output=True, timeout=90)
        assert not done.stderr, done.stderr.decode()
        return [json.loads(line) for line in done.stdout.splitlines()]

    return run


def test_copies_are_children_that_share_only_the_imports(supervisor):
    pid, *copies, left = supervisor("""
        held = open("child.py")
        print(os.getpid())
        for copy in fork_each("child", [["returns"], ["raises"]], ["colorsys", "no_such_module"]):
            with copy.stdin:
                copy.stdin.write(b"job")
            print(json.dumps([json.load(copy.stdout), copy.stderr.read().decode(), copy.wait()]))
        print(json.dumps([len(psutil.Process().children()), "colorsys" in sys.modules]))
    """)
    for name, code, (told, log, ended) in zip(("returns", "raises"), (0, 1), copies, strict=True):
        assert told == [name, "job", pid, True, name, [], None, True]
        assert log.startswith("\N{OHM SIGN}") and ("ValueError: in the copy" in log) == bool(code) and ended == code
    assert left == [0, False]


def test_killing_at_any_moment_leaves_no_process(supervisor):
    outcomes = supervisor("""
        for wait_ms in range(24):
            copies = fork_each("child", [["a"], ["b"], ["c"]], ["stuck"] * (wait_ms == 23))
            time.sleep(wait_ms / 2000)
            for copy in copies:
                copy.kill()
            print(json.dumps([[copy.wait() for copy in copies], len(psutil.Process().children())]))
    """)
    assert outcomes == [[[-9] * 3, 0]] * 24


def test_the_template_dies_with_its_supervisor(supervisor):
    (pid,) = supervisor("""
        print(int(fork_each("child", [["a"]], ["stuck"])[0].stdout.readline()), flush=True)
        os.kill(os.getpid(), 9)
    """)
    for _ in range(900):
        try:
            if psutil.Process(pid).status() == psutil.STATUS_ZOMBIE:
                return
            psutil.Process(pid).wait(0.1)
        except psutil.NoSuchProcess:
            return
        except psutil.TimeoutExpired:
            continue
    pytest.fail("it outlived its supervisor")


@pytest.mark.parametrize(
    "hazard", ["threading.Thread(target=time.sleep, args=[60], daemon=True).start()", "import dss_python_backend"]
)
def test_no_fork_after_a_thread_or_an_engine_has_started(supervisor, hazard):
    assert supervisor(f"print(int(can_fork())); {hazard}; print(int(can_fork()))") == [1, 0]


def test_no_fork_in_a_users_program():
    assert not can_fork()


def test_the_federates_shared_imports_start_no_thread_and_no_opendss(supervisor):
    assert supervisor("""
        from cosim.supervision import federate_process as it
        import cosim.cli.runs, cosim.runner
        for module in (*it._COMMON, it._ENTRY, *it._SHARED):
            __import__(module)
        print(json.dumps([psutil.Process().num_threads(), "dss_python_backend" in sys.modules]))
    """) == [[1, False]]
