import json
import math
from contextlib import ExitStack

import pytest

from cosim.scenario.hil import DeviceSettings, EmulatorSettings, HilSettings
from hil.bench import Bench, PlantRating, StepCommand
from hil.emulator.inverter import EmulatedInverter
from hil.emulator.server import EmulatorHost
from hil.rig import SimulatedClock
from hil.tools.probe import probe

PLANT = PlantRating(kw=1000, kva=1000)  # a hundred times the emulator's 10 kW


class Lab:
    """Emulators on loopback that the bench takes for real devices.

    Their clock stands still until a test moves it. A step may last 20 s but nothing waits to settle, so an exchange
    returns as soon as the devices have answered, and a loaded machine cannot make it late.
    """

    def __init__(self, stack, folder):
        self.folder = folder
        self.host = stack.enter_context(EmulatorHost())
        self.clock = SimulatedClock()
        self._stack = stack

    def inverter(self, *faults, serial="SN-1", **options):
        options["faults"] = [{"kind": fault} if isinstance(fault, str) else fault for fault in faults]
        return EmulatedInverter(EmulatorSettings(**options).model_dump(), serial, self.clock)

    def serve(self, *faults, **options):
        inverter = self.inverter(*faults, **options)
        inverter.address = self.host.serve_tcp({1: inverter})
        return inverter

    def entry(self, inverter, name="pv", **keys):
        keys["overrides"] = {"settle_s": 0, **keys.get("overrides", {})}
        return {"inverter": name, "address": inverter.address, "serial": inverter.map.block(1).text("SN"), **keys}

    def device(self, inverter, **keys):
        return DeviceSettings(**self.entry(inverter, **keys)).model_dump()

    def probe(self, inverter, **keys):
        return probe(self.device(inverter, **keys))

    def bench(self, *devices, armed=True, step_s=20, wall_step_s=20, plant=PLANT, **keys):
        settings = HilSettings(devices=devices, **keys).model_dump()
        plants = {device["inverter"]: plant for device in devices}
        bench = Bench(settings, plants, armed=armed, step_s=step_s, wall_step_s=wall_step_s, log_dir=self.folder)
        return self._stack.enter_context(bench)

    def run(self, *devices, **keys):
        return Run(self.bench(*devices, **keys))

    def traffic(self, *events):
        entries = map(json.loads, (self.folder / "device_traffic.jsonl").read_text().splitlines())
        return [entry for entry in entries if entry["event"] in events]


class Run:
    def __init__(self, bench):
        self.bench = bench
        self.infos = bench.start()
        self.next_step = 0

    def step_all(self, p_kw=600, q_kvar=-200, available_kw=1000, v_pu=math.nan):
        columns = ([value] * len(self.infos) for value in (p_kw, q_kvar, available_kw, v_pu))
        self.next_step += 1
        return self.bench.exchange(StepCommand(self.next_step - 1, *columns))

    def step(self, *args, **keys):
        return self.step_all(*args, **keys)[0]


@pytest.fixture
def lab(tmp_path):
    with ExitStack() as stack:
        yield Lab(stack, tmp_path)
