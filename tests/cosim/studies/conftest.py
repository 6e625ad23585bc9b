import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

PROGRAM = Path(__file__).parents[3] / "run_cosim.py"
FILES = {
    "model/run/Master.dss": """
new circuit.test basekv=12.47 bus1=src mvasc3=500 mvasc1=500
redirect ..\\Lines.DSS
redirect "{folder}/library/loads.dss"
set voltagebases=[12.47]
calcvoltagebases
""",
    "model/lines.dss": "new line.a bus1=src bus2=a r1=4 x1=3 r0=9 x0=12 c1=0 c0=0 length=1\n",
    "library/loads.dss": "new load.a bus1=a kv=12.47 kw=400 pf=0.95\n",
    "sun.csv": "time,pv\n12:00:00,1\n12:00:30,0.5\n12:01:00,1\n12:01:30,0.5\n",
    "study.yaml": """
name: <img src=x onerror=alert(1)>
time: {{start: "12:00", step_s: 30, steps: 4}}
feeder: {{model: model/run/Master.dss}}
inverters: [{{name: pv, bus: a, kw: 3000}}]
profiles: {{load: {{synthetic: gaussian}}, pv: {{file: sun.csv}}}}
limits: {{average: [0.98, 1.02], instant: [0.97, 1.03], window_s: 60}}
controller: {{policy: none}}
""",
    "mine.py": """
class Capped:
    def __init__(self, setup):
        self.share = setup.options.get("share", 0.25)

    def decide(self, forecast, measurement):
        from helpers.caps import cap_kw

        return cap_kw(self.share), [0.0]


class Broken(Capped):
    def decide(self, forecast, measurement):
        raise RuntimeError("<b>no good</b>")
""",
    "helpers/caps.py": """
import time


def cap_kw(share):
    if share < 0:
        raise ValueError("a negative share")
    if share > 1:
        time.sleep(600)
    return [3000.0 * share]
""",
}


class Project:
    """A user's folder: a model that reaches outside its own, a profile, and a controller that imports late."""

    def __init__(self, folder):
        self.folder, self.scenario = folder, folder / "study.yaml"
        self.started = []
        for name, text in FILES.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text.format(folder=folder.as_posix()))

    def start(self, *words):
        command = [sys.executable, PROGRAM, words[0], self.scenario, *words[1:]]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        self.started.append(subprocess.Popen(command, cwd=self.folder.parent, text=True, **pipes))
        return self.started[-1]

    def call(self, *words):
        process = self.start(*words)
        output = process.communicate(timeout=240)[0]
        return process.returncode, output

    @staticmethod
    def wait_for(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, "timed out"
            time.sleep(0.05)

    @staticmethod
    def alive(processes):
        living = []
        for process in processes:
            with suppress(psutil.Error):
                living += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
        return living

    def close(self):
        for process in self.started:
            process.kill()
            process.wait()


@pytest.fixture
def project(tmp_path):
    project = Project(tmp_path / "project")
    yield project
    project.close()


@pytest.fixture(scope="module")
def lasting_project(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("study") / "project")
    yield project
    project.close()
