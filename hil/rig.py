"""The wiring of a bench: a link for each endpoint, and the emulators that a run starts for itself."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hil.emulator.inverter import EmulatedInverter
from hil.emulator.server import EmulatorHost
from hil.readings import PlantRating
from hil.safety.timing import Timing
from hil.transport.modbus import ModbusLink, endpoint


@dataclass
class SimulatedClock:
    now_s: float = 0.0

    def __call__(self) -> float:
        return self.now_s


class Rig:
    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        self.emulators: dict[str, EmulatedInverter] = {}
        self._links: dict[tuple[str, int], ModbusLink] = {}
        self._host: EmulatorHost | None = None
        self._step_clock = SimulatedClock()  # faults strike in simulated time at any speed
        self._device_clocks: list[SimulatedClock] = []

    def connect(self, device: Mapping[str, Any], plant: PlantRating) -> tuple[ModbusLink, SimulatedClock | None]:
        """The device's link, and its clock if it follows simulated time."""
        address, clock = device["address"], None
        if address == "emulated":
            if self.timing.wall_step_s is None:
                clock = SimulatedClock()
                self._device_clocks.append(clock)
            options = dict(device["emulator"])
            options["kva"] = options["kva"] or options["kw"] * plant.kva * plant.overload / plant.kw
            serial = device["serial"] or f"EMU-{len(self.emulators) + 1}"
            inverter = EmulatedInverter(options, serial, clock, self._step_clock)
            self.emulators[device["inverter"]] = inverter
            self._host = self._host or EmulatorHost()
            address = self._host.serve_tcp({device["unit"]: inverter})
        if endpoint(address) not in self._links:
            self._links[endpoint(address)] = ModbusLink(address)
        return self._links[endpoint(address)], clock

    def begin_step(self, step: int) -> None:
        for clock in (self._step_clock, *self._device_clocks):
            clock.now_s = step * self.timing.step_s

    def disconnect(self) -> None:
        for link in self._links.values():
            link.close()

    def close(self) -> None:
        self.disconnect()
        if self._host:
            self._host.close()
            self._host = None
