"""The wiring of a bench: a link for each endpoint, the meters, and the emulators that a run starts for itself."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from hil.clock import Clock, RunClock, SimulatedClock, SkippingClock, WallClock
from hil.emulator.inverter import EmulatedInverter
from hil.emulator.server import EmulatorHost
from hil.meters import Meter, PowerAnalyser, SunSpecMeter
from hil.readings import PlantRating
from hil.safety.timing import Timing
from hil.safety.waits import Flag
from hil.sunspec.profiles import VendorProfile
from hil.transport.instruments import scpi_lines
from hil.transport.link import Links
from hil.transport.modbus import Session
from hil.transport.traffic import TrafficLog

Settings = Mapping[str, Any]


class Wiring:
    """To real devices. Nothing is connected until it is first used."""

    def __init__(
        self, devices: Iterable[Settings], instruments: Iterable[Settings], armed: bool, traffic: TrafficLog
    ) -> None:
        self.armed, self.traffic = armed, traffic
        self.stopped = Flag()
        analysers = [device["meter"] for device in devices if device["meter"] and device["meter"]["query"]]
        self.scpi_lines = scpi_lines([*instruments, *analysers], armed, traffic, self.stopped)
        self._links = Links()

    def session(self, device: Settings, name: str, *, armed: bool) -> Session:
        session = Session(
            self._links.to(device["address"]),
            device["unit"],
            name=name,
            timeout_s=device["timeout_s"],
            traffic=self.traffic,
            armed=armed,
            stopped=self.stopped,
        )
        session.gap_s = device["overrides"]["request_gap_s"] or 0.0
        return session

    def meter(self, device: Settings, name: str) -> Meter | None:
        if (meter := device["meter"]) is None:
            return None
        if meter["query"]:
            return PowerAnalyser(meter, self.scpi_lines[meter["address"]])
        address = meter["address"] or device["address"]
        unit = meter["unit"] or (device["unit"] if address == device["address"] else 1)
        where = {**device, "address": address, "unit": unit, "timeout_s": meter["timeout_s"]}
        session = self.session(where, f"{name} meter", armed=False)
        session.stopped = Flag()  # it cannot write, and the release still needs it
        return SunSpecMeter(meter, session)

    def disconnect(self) -> None:
        self._links.close()
        for line in self.scpi_lines.values():
            line.close()


class RunWiring(Wiring):
    """With the emulators of a run. ``clock`` is that of the real devices."""

    def __init__(
        self, settings: Settings, armed: bool, traffic: TrafficLog, timing: Timing, clock: Clock | None
    ) -> None:
        super().__init__(settings["devices"], settings["instruments"], armed, traffic)
        self.timing = timing
        self._on_grid = {item["inverter"] for item in settings["instruments"] if item["quantity"] == "voltage"}
        self._on_grid |= {device["inverter"] for device in settings["devices"] if device["curves"] == "device"}
        self.emulators: dict[str, EmulatedInverter] = {}
        self._clock = clock or WallClock()
        self._host: EmulatorHost | None = None
        self._step_clock = SimulatedClock()  # faults strike in simulated time at any speed
        self._device_clocks: list[RunClock] = []

    def place(self, device: Settings, plant: PlantRating) -> tuple[Settings, Clock]:
        """The device's settings, with the address of its emulator if it is one, and its clock."""
        if device["address"] != "emulated":
            return device, self._clock
        clock = SkippingClock() if self.timing.wall_step_s else RunClock()
        if isinstance(clock, RunClock):
            self._device_clocks.append(clock)
        options = dict(device["emulator"])
        options["kva"] = options["kva"] or options["kw"] * plant.kva * plant.overload / plant.kw
        options["meter"] |= device["meter"] is not None
        options["curves"] |= device["curves"] == "device"
        serial = device["serial"] or f"EMU-{len(self.emulators) + 1}"
        self.emulators[device["inverter"]] = inverter = EmulatedInverter(options, serial, clock, self._step_clock)
        self._host = self._host or EmulatorHost()
        overrides = dict(device["overrides"])
        if overrides["response_s"] is None and options["lag_s"] > VendorProfile.response_s:
            overrides["response_s"] = options["lag_s"]
        return {**device, "address": self._host.serve_tcp({device["unit"]: inverter}), "overrides": overrides}, clock

    def begin_step(self, step: int, v_pu: Mapping[str, Sequence[float]]) -> None:
        """An emulator that is to see the feeder's voltage is given it directly: one value, or one for each phase."""
        self._step_clock.now_s = step * self.timing.step_s
        for clock in self._device_clocks:
            clock.move_to(self._step_clock.now_s)
        for name in self._on_grid & self.emulators.keys() & v_pu.keys():
            self.emulators[name].set_grid(*v_pu[name])

    def close(self) -> None:
        self.disconnect()
        if self._host:
            self._host.close()
            self._host = None
