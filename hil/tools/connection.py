"""One device, for the length of a command."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hil.clock import Clock
from hil.errors import BenchError, BenchRefusal, DeviceError
from hil.rig import Wiring
from hil.safety.records import Records
from hil.sunspec.device import Device
from hil.sunspec.release import release
from hil.threads import in_background
from hil.transport.modbus import Session
from hil.transport.traffic import TrafficLog


@contextmanager
def _wired(settings: Mapping[str, Any], armed: bool, traffic: TrafficLog | None) -> Iterator[tuple[Wiring, Session]]:
    wiring = Wiring([settings], [], armed, traffic or TrafficLog())
    try:
        yield wiring, wiring.session(settings, settings["address"], armed=armed)
    except DeviceError as error:
        raise BenchError(f"{settings['address']}: {error}") from error
    finally:
        wiring.disconnect()


@contextmanager
def open_session(settings: Mapping[str, Any], *, armed: bool = False) -> Iterator[Session]:
    with _wired(settings, armed, None) as (_, session):
        yield session


@contextmanager
def open_device(
    settings: Mapping[str, Any],
    records: Records | None,
    *,
    armed: bool = False,
    traffic: TrafficLog | None = None,
    clock: Clock | None = None,
) -> Iterator[Device]:
    """An armed device is locked against other writers."""
    with _wired(settings, armed, traffic) as (wiring, session):
        device = Device(session, settings, 0, clock, records, wiring.meter(settings, session.name))
        try:
            if armed:
                device.custody.lock()
        except BenchRefusal as error:
            raise BenchRefusal(f"{session.name} cannot be driven: {error}") from error
        try:
            yield device
        finally:
            device.custody.unlock()


def release_to_the_end(device: Device, say: Callable[[str], None]) -> None:
    """In another thread, where Ctrl-C cannot cut it short."""
    device.session.stopped.set()
    job = in_background(release, device)
    while not job.done():
        try:
            job.exception()
        except KeyboardInterrupt:
            say("Still releasing the device")
    if problem := job.result():
        raise BenchError(f"{device.session.name} was not released: {problem}. Make it safe by hand.")
