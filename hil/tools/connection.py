"""Devices and instruments, for the length of a command."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from hil.clock import Clock
from hil.errors import BenchError, BenchRefusal, DeviceError
from hil.run.instrument import Instrument
from hil.run.wiring import Wiring
from hil.safety import waits
from hil.safety.order import Release
from hil.safety.records import Records
from hil.sunspec.device import Device
from hil.sunspec.release import releasable, release
from hil.transport.modbus import Session
from hil.transport.traffic import TrafficLog


@contextmanager
def wired(
    devices: Sequence[Mapping[str, Any]],
    instruments: Sequence[Mapping[str, Any]] = (),
    *,
    armed: bool,
    traffic: TrafficLog | None = None,
) -> Iterator[Wiring]:
    wiring = Wiring(devices, instruments, armed, traffic or TrafficLog())
    try:
        yield wiring
    finally:
        wiring.disconnect()


def name_of(settings: Mapping[str, Any]) -> str:
    """Several units can share an address."""
    address: str = settings["address"]
    return address if settings["unit"] == 1 else f"{address}, unit {settings['unit']}"


@contextmanager
def blamed_on(settings: Mapping[str, Any]) -> Iterator[None]:
    try:
        yield
    except DeviceError as error:
        raise BenchError(f"{name_of(settings)}: {error}") from error


@contextmanager
def open_session(settings: Mapping[str, Any], *, armed: bool = False) -> Iterator[Session]:
    with wired([settings], armed=armed) as wiring, blamed_on(settings):
        yield wiring.session(settings, settings["address"], armed=armed)


@contextmanager
def device_on(
    wiring: Wiring, settings: Mapping[str, Any], records: Records | None, clock: Clock | None = None
) -> Iterator[Device]:
    """An armed device is locked against other writers."""
    with blamed_on(settings):
        session = wiring.session(settings, name_of(settings), armed=wiring.armed)
        device = Device(session, settings, 0, clock, records, wiring.meter(settings, session.name))
        try:
            if wiring.armed:
                device.custody.lock()
        except BenchRefusal as error:
            raise BenchRefusal(f"{session.name} cannot be driven: {error}") from error
        try:
            yield device
        finally:
            device.custody.unlock()


@contextmanager
def open_device(
    settings: Mapping[str, Any],
    records: Records | None,
    *,
    armed: bool = False,
    traffic: TrafficLog | None = None,
    clock: Clock | None = None,
) -> Iterator[Device]:
    with (
        wired([settings], armed=armed, traffic=traffic) as wiring,
        device_on(wiring, settings, records, clock) as device,
    ):
        yield device


def release_to_the_end(devices: Sequence[Device], instruments: Sequence[Instrument] = ()) -> list[str]:
    """No signal can cut it short. Gives a message for each part that was not released."""
    with waits.signals_deferred():
        for device in devices:
            device.session.stopped.set()
        parts = [releasable(device, device.session.name, partial(release, device)) for device in devices]
        return Release(parts, [instrument.releasable() for instrument in instruments]).failures()
