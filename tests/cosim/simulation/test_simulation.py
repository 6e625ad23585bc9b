"""Stepping a run from Python, and the rows from which policies and recorded quantities follow."""

import shutil
import subprocess
import sys
from contextlib import closing
from dataclasses import dataclass
from graphlib import TopologicalSorter

import grimp
import numpy as np
import pandas as pd
import pytest

import cosim
from cosim.packages import PACKAGES, ROOT
from cosim.results.journal import JournalWriter, create_journal
from eem.devices.device import Command
from eem.policies.base import Decision, Policy
from eem.policies.registry import POLICIES, PolicySpec
from eem.types import Status

SHORT = {"time.steps": 6, "run.engine": "local", "channel.voltage_noise_pu": 0.001, "controller.policy": "dem"}


def test_it_gives_the_tables_of_a_run_again_after_a_reset(tmp_path):
    run = cosim.run("ieee13", out=tmp_path, overrides=SHORT, report=False)
    simulation = cosim.Simulation("ieee13", overrides=SHORT)
    for _ in range(2):
        assert [result.grid.cost for result in simulation] == run.steps.cost.tolist()
        with pytest.raises(RuntimeError, match="all 6 steps"):
            simulation.step()
        simulation.reset()
    simulation.reset(seed=5)
    other = cosim.run("ieee13", out=tmp_path / "5", overrides=SHORT | {"seed": 5}, report=False)
    assert [result.grid.cost for result in simulation] == other.steps.cost.tolist() != run.steps.cost.tolist()


def test_it_takes_setpoints_and_shows_noisy_measurements():
    simulation = cosim.Simulation("ieee13", overrides=SHORT)
    assert simulation.observe().measurement is None
    result = simulation.step((10, -20))
    assert result.grid.p_kw == pytest.approx(10, abs=1e-3) and result.grid.q_kvar == pytest.approx(-20, abs=1e-3)
    forecast, measurement = simulation.observe()
    assert forecast.step == 1 and 0.0005 < np.std(measurement.v_pu - result.grid.v_pu) < 0.002
    with pytest.raises(RuntimeError, match="the policy has missed"):
        simulation.step()


@dataclass
class Absorb(Policy):
    context: object

    def decide(self, forecast, measurement):
        kva = self.context.setup.inverters.kva
        return Decision(Command(kva, -0.1 * kva), Status.UNOPTIMISED)


def test_a_policy_is_a_class_and_a_row(monkeypatch, tmp_path):
    monkeypatch.setitem(POLICIES, "absorb", PolicySpec("absorb", f"{__name__}:Absorb"))
    result = cosim.run("ieee13", out=tmp_path, overrides=SHORT | {"controller.policy": "absorb"}, report=False)
    kva = np.tile([unit["kva"] for unit in result.layout["inverters"]], 6)
    assert result.inverters.q_kvar.to_numpy() == pytest.approx(-0.1 * kva, rel=1e-4)


def test_a_recorded_quantity_is_a_row_and_the_line_that_computes_it(tmp_path):
    for package in (*PACKAGES, "configs"):
        shutil.copytree(ROOT / package, tmp_path / package)

    def add(path, after, line):
        text = (tmp_path / path).read_text()
        assert after in text
        (tmp_path / path).write_text(text.replace(after, after + line, 1))

    def run(engine):
        settings = [
            f"--set={setting}" for setting in ("time.steps=2", "controller.policy=none", f"run.engine={engine}")
        ]
        words = ["run", "ieee13", *settings, "--out", "run", "--overwrite"]
        return subprocess.run([sys.executable, "-m", "cosim", *words], cwd=tmp_path, capture_output=True, text=True)

    row = '    demand_kw: float = signal("kW", STEP, "steps", "All loads")\n'
    add("cosim/results/signals.py", "class GridResult(Record):\n", row)
    unfilled = run("local")
    assert unfilled.returncode == 3 and "demand_kw" in unfilled.stderr
    add("cosim/simulation/grid_loop.py", "return GridResult(\n", "demand_kw=actual.load_kw.sum(),\n")
    assert run("helics").returncode == 0
    result = cosim.load(tmp_path / "run")
    stored = pd.read_parquet(tmp_path / "run" / "steps.parquet")
    assert stored.demand_kw.tolist() == pytest.approx(result.loads.drop(columns="step").sum(axis=1).tolist())


def test_the_journal_takes_no_step_with_a_signal_missing(tmp_path):
    create_journal(tmp_path / "journal", {"cost": ("<f8", (1,))})
    with closing(JournalWriter(tmp_path / "journal")) as journal, pytest.raises(KeyError, match="cost"):
        journal.append({})


@pytest.mark.parametrize("name", ["scenario.py", "federates.py", "feeders/model.dss", "hil.py", "eem/__init__.py"])
def test_a_users_file_of_a_packages_name_is_harmless_or_named(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("")
    program = f"import sys; sys.path.append({str(ROOT)!r}); import cosim; cosim.Simulation('ieee13').step()"
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    if name in ("hil.py", "eem/__init__.py"):
        assert f"{tmp_path / name} hides eem-cosim's own package" in done.stderr
    else:
        assert done.returncode == 0, done.stderr


def test_no_import_cycle_even_inside_functions():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert "cosim.supervision.local" in imports["cosim.runner"]
    TopologicalSorter(imports).prepare()
