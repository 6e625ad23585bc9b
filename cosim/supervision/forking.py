"""Start several processes as copies of this one, which spares each the imports that have been made here.

One copy, the template, imports what the others share, forks them, and ends. This process goes on with its own work
meanwhile, and adopts them, so they are its children just as if ``spawn`` had started them. Only Linux allows that.
"""

import ctypes
import gc
import importlib
import io
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from cosim import startup
from cosim.packages import ROOT
from cosim.supervision.spawn import child_environment

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_STARTED_LIBRARIES = ("dss_python_backend", "helics")  # a copy would share an engine's state, or its sockets
_ADOPTION_POLL_S = 0.0005
_ARGUMENTS_IN_STAT = slice(45, 47)  # arg_start and arg_end of proc(5), counted from the field after the name

Streams = tuple[int, int, int]  # a process's standard input, output and error


def can_fork() -> bool:
    """A copy has only the thread that made it, and would wait for good for a lock that another had held."""
    if sys.platform != "linux" or not startup.is_own_process() or any(map(sys.modules.get, _STARTED_LIBRARIES)):
        return False
    try:
        for number in range(3):  # if one were closed, a pipe would take its number
            os.fstat(number)
        return len(list(Path("/proc/self/task").iterdir())) == 1 and _adopt_orphans(False)
    except OSError:
        return False


class Forked:
    """As much of a Popen as a supervisor needs. Until the process exists, the template stands for it."""

    def __init__(self, template: "_Template", number: int, ends: Streams) -> None:
        self._template, self._number = template, number
        self.stdin, self.stdout, self.stderr = map(os.fdopen, ends, ("wb", "rb", "rb"))
        self.returncode: int | None = None

    @property
    def pid(self) -> int:
        return self._template.pids[self._number] if self._template.pids else self._template.pid

    def kill(self) -> None:
        self._template.end()
        if self._template.pids and self.returncode is None:
            with suppress(OSError):  # also its group, which it may have had no time to found before
                os.kill(self.pid, signal.SIGKILL)
                os.killpg(self.pid, signal.SIGKILL)

    def wait(self) -> int:
        if self.returncode is None:
            self._template.ended.wait()
            self.returncode = _reap(self.pid) if self._template.pids else self._template.returncode
        return self.returncode


def fork_each(module: str, calls: Sequence[Sequence[str]], shared: Sequence[str]) -> list[Forked]:
    """Calls the module's ``main`` with each of ``calls``, as ``spawn`` would. Only if ``can_fork``. Raises OSError."""
    for stream in (sys.stdout, sys.stderr):  # or a copy could write the same text again
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
    ours: list[Streams] = []
    theirs: list[Streams] = []
    with ExitStack() as for_them, ExitStack() as unless_forked:

        def pipe(*, we_read: bool) -> tuple[int, int]:
            our_end, their_end = os.pipe()[:: 1 if we_read else -1]
            unless_forked.callback(os.close, our_end)
            for_them.callback(os.close, their_end)
            return our_end, their_end

        for _ in calls:
            stdin, stdout, stderr = pipe(we_read=False), pipe(we_read=True), pipe(we_read=True)
            ours.append((stdin[0], stdout[0], stderr[0]))
            theirs.append((stdin[1], stdout[1], stderr[1]))
        pids_in, pids_out = pipe(we_read=True)
        supervisor = os.getpid()
        _adopt_orphans(True)
        unless_forked.callback(_adopt_orphans, False)
        if not (pid := os.fork()):
            with _never_returning():
                _be_template(module, dict(zip(theirs, calls, strict=True)), shared, pids_out, supervisor)
        unless_forked.pop_all()
    template = _Template(pid, pids_in)
    return [Forked(template, number, ends) for number, ends in enumerate(ours)]


class _Template:
    """As the supervisor sees it."""

    def __init__(self, pid: int, pids_in: int) -> None:
        self.pid, self.returncode, self.ended = pid, 0, threading.Event()
        self.pids: list[int] = []  # of all its forks, or of none
        threading.Thread(target=self._await_forks, args=(pids_in,), daemon=True).start()

    def end(self) -> None:
        if not self.ended.is_set():
            with suppress(OSError):
                os.kill(self.pid, signal.SIGKILL)
            self.ended.wait()

    def _await_forks(self, pids_in: int) -> None:
        self.returncode = _reap(self.pid)
        _adopt_orphans(False)
        with os.fdopen(pids_in, "rb", buffering=0) as pipe:
            os.set_blocking(pids_in, False)
            self.pids = [int(word) for word in (pipe.read() or b"").split()]
        if not self.pids:  # any that it had forked are still in its group
            with suppress(OSError):
                os.killpg(self.pid, signal.SIGKILL)
                while True:
                    os.waitpid(-self.pid, 0)
        self.ended.set()


def _be_template(
    module: str, calls: Mapping[Streams, Sequence[str]], shared: Sequence[str], pids_out: int, supervisor: int
) -> None:
    os.setsid()  # Ctrl-C goes to the supervisor alone
    _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    gc.freeze()  # what was garbage in the supervisor is for the supervisor to finalise
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_DFL)
    sys.unraisablehook = sys.__unraisablehook__
    sys.path[: not sys.flags.safe_path] = [str(ROOT)]  # in place of the user's folder, which may have a `federates`
    environment = child_environment()
    for key in os.environ.keys() - environment.keys():
        del os.environ[key]
    os.environ.update(environment)
    _take_streams(next(iter(calls)), keep=[pids_out, *(end for streams in calls for end in streams)])
    startup.import_ahead([module, *shared])
    template, (gate, release) = os.getpid(), os.pipe()
    pids = []
    for streams, arguments in calls.items():
        if not (pid := os.fork()):
            with _never_returning():
                os.close(release)
                if not os.read(gate, 1):  # the template was killed while it stood for this process
                    signal.raise_signal(signal.SIGKILL)
                if _is_adopted(template, supervisor):
                    _be_fork(module, arguments, streams)
        pids.append(pid)
    os.write(pids_out, " ".join(map(str, pids)).encode())
    os.write(release, bytes(len(pids)))  # only now, so that none runs that the supervisor does not know of


def _is_adopted(template: int, supervisor: int) -> bool:
    """Waits for that, as a process that asks to die with its parent would otherwise die with the template."""
    while os.getppid() == template:
        time.sleep(_ADOPTION_POLL_S)
    return os.getppid() == supervisor


def _be_fork(module: str, arguments: Sequence[str], streams: Streams) -> None:
    os.setsid()
    _take_streams(streams)
    _retitle(arguments[-1])
    importlib.import_module(module).main(*arguments)


def _take_streams(streams: Streams, keep: Sequence[int] = ()) -> None:
    """Lets go of every other file, pipe and lock. Their numbers stay taken, as objects here may still close them."""
    for number, end in enumerate(streams):
        os.dup2(end, number)
    nowhere = os.open(os.devnull, os.O_RDWR)
    for number in {int(path.name) for path in Path("/proc/self/fd").iterdir()} - {0, 1, 2, nowhere, *keep}:
        os.dup2(nowhere, number, inheritable=False)
    os.close(nowhere)
    sys.stdout, sys.stderr = (
        io.TextIOWrapper(io.FileIO(number, "w", closefd=False), "utf-8", "backslashreplace", write_through=True)
        for number in (1, 2)
    )


def _retitle(name: str) -> None:
    """For ``ps``, where each copy would show the supervisor's command line. Python has its own copy of that."""
    with suppress(OSError, ValueError):
        start, end = map(int, Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[_ARGUMENTS_IN_STAT])
        last = f"\0{name}\0".encode()
        if len(title := b"eem-cosim".ljust(end - start - len(last)) + last) == end - start:
            ctypes.memmove(start, title, len(title))


@contextmanager
def _never_returning() -> Iterator[None]:
    """A copy must not go on with the supervisor's work, or run its clean-ups."""
    code = 1
    try:
        yield
        code = 0
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(code)


def _reap(pid: int) -> int:
    try:
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    except ChildProcessError:  # SIGCHLD is ignored, so no status was kept
        return 0


def _adopt_orphans(wanted: bool) -> bool:
    """False where the kernel or an emulator cannot."""
    return _prctl(_PR_SET_CHILD_SUBREAPER, wanted)


def _prctl(option: int, value: int) -> bool:
    return ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))) == 0
