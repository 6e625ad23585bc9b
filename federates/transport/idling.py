"""Let the single-port core, ``zmq_ss``, sleep while it waits.

Its thread polls a queue and a socket without blocking, and only yields in between (``queue_tx_function`` in HELICS's
ZmqCommsSS.cpp). No option changes that, and another core would shut out every federate that speaks this one. So this
process's HELICS is made to sleep where it would yield: hardly at all just after a message, and longer while none comes.

That takes a few machine instructions. A Python callback would need the interpreter, and so would silence the core,
and have it taken for dead, whenever native code held that.
"""

import ctypes
import mmap
import platform
import struct
from functools import cache
from typing import Any

from feeders.loaded_library import LoadedLibrary

_LONGEST_SLEEP_US = 2000  # the most that a message is held up at each end, and about 1% of a core
_TRAFFIC = ("zmq_msg_recv", "zmq_msg_send", "zmq_send")
_sleep_us = ctypes.c_uint32(0)


@cache
def sleep_when_idle() -> bool:
    """Call before a core or a broker is made. False where it cannot be done, which is all but Linux on x86-64."""
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        return False
    try:
        helics = LoadedLibrary("libhelics.so")
        functions = ctypes.CDLL(helics.path)  # with those of the libraries that it uses
        routines = {name: _start_over() + _jump(functions[name]) for name in _TRAFFIC}
        routines["sched_yield"] = _lengthen() + _jump(functions["usleep"])
        addresses = {helics.import_slot(name): _executable(code) for name, code in routines.items()}
    except (LookupError, OSError, AttributeError):
        return False
    for slot, address in addresses.items():
        ctypes.c_void_p.from_address(slot).value = address
    return True


def _start_over() -> bytes:
    """sleep_us = 0"""
    return _load(ctypes.addressof(_sleep_us)) + bytes.fromhex("c7 00 00000000")  # mov dword [rax], 0


def _lengthen() -> bytes:
    """Makes sleep_us the first argument, and then sets it to min(sleep_us * 5 / 4 + 16, the longest)."""
    return b"".join(
        [
            _load(ctypes.addressof(_sleep_us)),
            bytes.fromhex("8b 38"),  # mov edi, [rax]
            bytes.fromhex("8d 4c bf 40"),  # lea ecx, [rdi + 4 * rdi + 64]
            bytes.fromhex("c1 e9 02"),  # shr ecx, 2
            bytes.fromhex("ba") + struct.pack("<I", _LONGEST_SLEEP_US),  # mov edx, the longest
            bytes.fromhex("39 d1"),  # cmp ecx, edx
            bytes.fromhex("0f 47 ca"),  # cmova ecx, edx
            bytes.fromhex("89 08"),  # mov [rax], ecx
        ]
    )


def _load(address: int) -> bytes:
    return bytes.fromhex("48 b8") + struct.pack("<Q", address)  # mov rax, address


def _jump(function: Any) -> bytes:
    return _load(ctypes.cast(function, ctypes.c_void_p).value or 0) + bytes.fromhex("ff e0")  # jmp rax


def _executable(code: bytes) -> int:
    """Its address. Raises OSError where the system forbids that."""
    page = mmap.mmap(-1, mmap.PAGESIZE, mmap.MAP_PRIVATE)
    page.write(code)
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(page))  # for good: HELICS's threads outlive this module
    address = ctypes.addressof(ctypes.c_char.from_buffer(page))
    if ctypes.CDLL(None).mprotect(
        ctypes.c_void_p(address), ctypes.c_size_t(len(page)), mmap.PROT_READ | mmap.PROT_EXEC
    ):
        raise OSError("memory may not be made executable")
    return address
