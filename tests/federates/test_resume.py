"""A broken run keeps its steps, and carrying on gives the unbroken run's tables byte for byte."""

import random
import resource
import shlex
import shutil
import signal
import subprocess

import numpy as np
import pytest

import cosim
from cosim.results.journal import CHECKPOINT, JOURNAL, JournalWriter, create_journal
from cosim.results.signals import journal_fields
from cosim.simulation import checkpoint, drafts
from cosim.simulation.control_loop import ControlLoop
from cosim.simulation.grid_loop import GridLoop
from cosim.simulation.simulation import ClosedLoop

IMPERFECT = {
    "channel": {"voltage_noise_pu": 0.002, "power_noise": 0.02, "delay_steps": 2, "loss": 0.2},
    "controller": {"policy": "eem_window", "forecast": "noisy"},
}


def test_a_users_controller_after_an_error_and_then_sigterm(site, unbroken):
    place = site()
    place.misbehave(7, "raise ValueError('bad gain')")
    place.start().finish(3, "Error: the controller raised ValueError: bad gain", "failed, 7 of 40", "eem-cosim resume")
    assert "scripted.py" in (place.out / "logs" / "controller.log").read_text()
    assert place.load().voltages.equals(unbroken.voltages[:7])

    (place.folder / "reached").unlink()
    place.misbehave(23, "time.sleep(600)")
    run = place.command("resume", place.out)
    run.until(place.has_reached_mischief)
    for attempt in (lambda: cosim.resume(place.out), lambda: place.run(overwrite=True)):
        with pytest.raises(cosim.RunFolderError, match="still going"):
            attempt()
    run.process.terminate()
    run.finish(130, "interrupted, 23 of 40 steps")

    original = (place.out / "scenario.yaml").read_text()
    (place.out / "scenario.yaml").write_text(original.replace("seed: 3", "seed: 4"))
    with pytest.raises(cosim.RunFolderError, match=r"scenario\.yaml changed"):
        cosim.resume(place.out)
    (place.out / "scenario.yaml").write_text(original)

    place.misbehave(None, None)
    assert cosim.resume(place.out, report=False).summary["resumed_at_steps"] == [7, 23]
    place.assert_same_tables(unbroken)


def test_after_everything_is_killed_at_seeded_points(site):
    """Paced, so that there is time to strike and to write a checkpoint. The unbroken run is not."""
    place = site(time={"steps": 90, "speed": 600}, run={"controller_deadline": False}, **IMPERFECT)
    reference = site(time={"steps": 90}, **IMPERFECT)
    reference_run, run = reference.start(), place.start()
    points = random.Random(6)
    for step in (points.randrange(3, 15), points.randrange(58, 64)):
        run.until(lambda step=step: place.steps_recorded() >= step)
        run.kill_all()
        run.finish(-signal.SIGKILL)
        with (place.out / JOURNAL).open("ab") as journal:
            journal.write(bytes(points.randrange(1, 5000)))  # as a power cut can leave it
        broken = place.load()
        assert broken.summary["status"] == "interrupted" and step <= len(broken.voltages) == broken.summary["steps"]
        run = place.command("resume", place.out)
    run.finish(0)
    reference_run.finish(0)
    place.assert_same_tables(reference.load())
    assert not (place.out / JOURNAL).exists()


def test_after_a_full_disk(site, unbroken):
    place = site()
    disk = place.folder / "disk"
    disk.mkdir()
    mount = f"mount -t tmpfs -o size=128k tmpfs {shlex.quote(str(disk))}"
    private = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c"]
    if shutil.which("unshare") and subprocess.run([*private, mount], capture_output=True).returncode == 0:
        script = f'{mount}; "$@"; code=$?; cp -r disk/run run; exit $code'
        run = place.command("run", place.scenario, "--out", disk / "run", prefix=[*private, script, "sh"])
        run.finish(3, "the grid could not write", "No space left on device")
    else:
        place = site(time={"steps": 200})
        unbroken = place.run(out=place.folder / "unbroken")
        run = place.start(before_start=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000)))
        run.finish(3, "the grid could not write", "File too large")
    broken = place.load()
    assert broken.summary["status"] == "failed" and "could not write" in broken.summary["cause"]
    assert len(broken.voltages) > 0 and broken.voltages.equals(unbroken.voltages[: broken.summary["steps"]])
    cosim.resume(place.out, report=False)
    place.assert_same_tables(unbroken)


@pytest.mark.parametrize("policy", ["dem", "eem", "eem_window"])
def test_a_controller_comes_back_exactly_with_or_without_a_checkpoint(site, monkeypatch, policy):
    """Without HELICS, so that every way back can be tried from one run."""
    place = site(time={"steps": 22}, channel=IMPERFECT["channel"], controller={"policy": policy, "forecast": "noisy"})
    case, folder = drafts.read(place.scenario).prepare(), place.folder
    monkeypatch.setattr(checkpoint, "INTERVAL_S", 0)
    create_journal(folder / JOURNAL, journal_fields(case.layout, case.scenario))
    journal, run, rows = JournalWriter(folder / JOURNAL), ClosedLoop(case, GridLoop(case), ControlLoop(case)), []
    for step in range(case.steps):
        if step == 8:
            checkpoint.Checkpoints(folder, run.control).save_if_due(step)
        rows.append(run.step())
        journal.append(rows[-1].as_fields())
    journal.close()

    whole = (folder / CHECKPOINT).read_bytes()
    for first_step, saved, first_replayed in [(13, whole, 8), (8, whole, None), (5, whole, 0), (19, whole[:200], 0)]:
        (folder / CHECKPOINT).write_bytes(saved)
        loop, replayed = ControlLoop(case), []
        checkpoint.Checkpoints(folder, loop).catch_up(case, first_step, replayed.append)
        assert next(iter(replayed), None) == first_replayed
        for step in range(first_step, case.steps):
            command, result = loop.step(case.forecast(case.inputs.at(step)), case.metered(vars(rows[step - 1].grid)))
            np.testing.assert_equal(vars(result), vars(rows[step].control))
            np.testing.assert_equal(command.as_table().ravel(), rows[step].grid.command)
