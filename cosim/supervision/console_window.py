"""On Windows, closing the console ends every process in it, with no signal that Python can wait out."""

import _thread
import ctypes
import sys
import time
from functools import cache
from typing import Any

_CLOSE, _LOGOFF, _SHUTDOWN = 2, 5, 6  # CTRL_CLOSE_EVENT and its kin
_GRACE_S = 30.0  # longer than Windows allows, which is about 5 s; the process ends as soon as the handler returns


def on_event(event: int) -> bool:
    """Windows calls it in a thread of its own."""
    if event not in (_CLOSE, _LOGOFF, _SHUTDOWN):
        return False
    _thread.interrupt_main()
    time.sleep(_GRACE_S)
    return True


@cache  # which also keeps the callback alive
def interrupt_on_close() -> Any:
    """Make a closing console unwind the main thread, as SIGHUP does elsewhere."""
    if sys.platform != "win32":
        return None
    handler = ctypes.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(on_event)
    ctypes.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    return handler
