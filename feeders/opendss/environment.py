"""Give the engine environment variables that stay where they are.

Free Pascal's runtime keeps the address that the C library's array of them had when the engine was loaded, and reads
it whenever a new thread first enters. Setting further variables moves that array, and the thread then crashes.
"""

import ctypes
import os
from contextlib import suppress

from feeders.loaded_library import LoadedLibrary


def pin_environment() -> None:
    """Once the engine's library is loaded, by whomever. It enters no code of the engine's."""
    with suppress(LookupError, OSError):
        envp = ctypes.c_void_p.from_address(LoadedLibrary("libdss_capi").variable("U_$SYSTEM_$$_ENVP"))
        texts = [name + b"=" + value for name, value in os.environb.copy().items()]
        pinned = (ctypes.c_char_p * (len(texts) + 1))(*texts)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(pinned))  # for good: the engine outlives this module
        envp.value = ctypes.addressof(pinned)
