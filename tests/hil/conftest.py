import json
import math
import socketserver
import threading
from contextlib import ExitStack

import pytest

from cosim.files import write_json
from cosim.scenario.hil import DeviceSettings, EmulatorSettings, HilSettings
from hil.bench import Bench, PlantRating, StepCommand
from hil.clock import SimulatedClock
from hil.emulator.inverter import EmulatedInverter
from hil.emulator.server import EmulatorHost
from hil.safety.records import Records
from hil.tools.probe import probe

PLANT = PlantRating(kw=1000, kva=1000)  # a hundred times the emulator's 10 kW


class Lab:
    """Emulators on loopback that the bench takes for real devices.

    Their clock stands still until a test moves it, or the bench waits. A step may last 20 s but nothing waits to
    settle, so an exchange returns as soon as the devices have answered, and a loaded machine cannot make it late.
    """

    def __init__(self, stack, folder):
        self.folder = folder
        self.host = stack.enter_context(EmulatorHost())
        self.clock = SimulatedClock()
        self.records = Records(write_json, "the test")
        self._stack = stack

    def inverter(self, *faults, serial="SN-1", **options):
        options["faults"] = [{"kind": fault} if isinstance(fault, str) else fault for fault in faults]
        return EmulatedInverter(EmulatorSettings(**options).model_dump(), serial, self.clock)

    def write(self, inverter, model, **raws):
        """As another client would."""
        for name, raw in raws.items():
            inverter.write(inverter.map.span(model, name).start, inverter.map.models[model].points[name].encode(raw))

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
        return probe(self.device(inverter, **keys), self.records)

    def bench(self, *devices, armed=True, step_s=20, wall_step_s=20, plant=PLANT, clock=None, **keys):
        settings = HilSettings(devices=devices, **keys).model_dump()
        plants = {device["inverter"]: plant for device in devices}
        timing = {"step_s": step_s, "wall_step_s": wall_step_s, "clock": clock or self.clock}
        bench = Bench(settings, plants, armed=armed, log_dir=self.folder, records=self.records, **timing)
        return self._stack.enter_context(bench)

    def run(self, *devices, **keys):
        return Run(self.bench(*devices, **keys), self.clock, keys.get("wall_step_s") or 20)

    def traffic(self, *events):
        entries = map(json.loads, (self.folder / "device_traffic.jsonl").read_text().splitlines())
        return [entry for entry in entries if entry["event"] in events]


class Run:
    def __init__(self, bench, clock, step_s):
        self.bench, self._clock, self._step_s = bench, clock, step_s
        self.infos = bench.start()
        self.next_step = 0

    def arm(self):
        self.infos = self.bench.arm(0)
        return self

    def crash(self):
        """As a killed process would: nothing is sent, and its locks and connections go."""
        for driver in self.bench._workers:
            driver.device.touched.clear()
            driver.device.custody.is_kept = False
        self.bench.release()

    def step_all(self, p_kw=600, q_kvar=-200, available_kw=1000, v_pu=math.nan):
        columns = ([value] * len(self.infos) for value in (p_kw, q_kvar, available_kw, v_pu))
        if not self.next_step:
            self.arm()
        self.next_step += 1
        return self.bench.exchange(StepCommand(self.next_step - 1, *columns))

    def steps(self, count, *args, **keys):
        """The devices' clock runs too."""
        readings = []
        for _ in range(count):
            readings.append(self.step(*args, **keys))
            self._clock.sleep(self._step_s)
        return readings

    def step(self, *args, **keys):
        return self.step_all(*args, **keys)[0]


@pytest.fixture
def lab(tmp_path, monkeypatch):
    monkeypatch.setenv("EEM_COSIM_STATE", str(tmp_path / "state"))
    monkeypatch.setattr("hil.safety.lock.FOLDER", tmp_path)  # the public dumps all have one serial
    with ExitStack() as stack:
        yield Lab(stack, tmp_path)


class Handler(socketserver.StreamRequestHandler):
    def handle(self):
        self.server.connections += 1
        for line in self.rfile:
            if self.server.broken:
                return
            text = line.decode().strip()
            if text.endswith("?"):
                self.wfile.write(b"Acme,GridSim,42,1.0\n" if text == "*IDN?" else b"1\n")
            else:
                self.server.commands.append(text)


@pytest.fixture
def scpi():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.commands, server.connections, server.broken = True, [], 0, False
        server.port = server.server_address[1]
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()
