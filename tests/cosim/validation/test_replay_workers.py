"""A replay that is shared among processes finds what an unbroken one does."""

import psutil
import pytest

import cosim
from cosim import startup
from cosim.validation import blocks, replay_workers, verdict


def flat(value, path=""):
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return {key: leaf for name, item in items for key, leaf in flat(item, f"{path}/{name}").items()}
    return {path: value}


@pytest.fixture
def both_ways(monkeypatch):
    """Gives the shared validation, and how many steps this process solved for it."""
    monkeypatch.setattr(blocks, "_MAX_STEPS_IN_A_BLOCK", 2)
    monkeypatch.setattr(replay_workers, "_SPAN_STEPS", 3)

    def compare(folder, workers, on_block=lambda new_children: None):
        seen, solved_here, before = ([], []), [], set(psutil.Process().children())
        alone = verdict.validate(cosim.load(folder), lambda block: seen[0].extend(block["step"]))

        def solve_steps(replay, steps, original=replay_workers.solve_steps):
            solved_here.extend(steps)
            return original(replay, steps)

        def note(block):
            seen[1].extend(block["step"])
            on_block(set(psutil.Process().children()) - before)

        monkeypatch.setattr(replay_workers, "solve_steps", solve_steps)
        monkeypatch.setattr(verdict, "workers_for", lambda *_: workers)
        shared = verdict.validate(cosim.load(folder), note)
        assert flat(shared.as_json()["checks"]) == {
            key: pytest.approx(leaf, abs=1e-7) if isinstance(leaf, float) else leaf  # the replay converges to that
            for key, leaf in flat(alone.as_json()["checks"]).items()
        }
        assert seen[0] == seen[1] and seen[0]
        assert set(psutil.Process().children()) <= before
        return shared, len(solved_here)

    return compare


def test_workers_find_one_wrong_voltage(good, both_ways):
    voltages = good.table("voltages")
    voltages.loc[16, "end.3"] += 2e-4  # the first step of a span
    good.save("voltages", voltages)
    shared, solved_here = both_ways(good.folder, 2)
    assert solved_here == 0
    assert [(finding.where, finding.step) for finding in shared["replay"].findings] == [("end.3", 16)]


def test_a_step_with_no_solution_may_lead_into_a_span(broken_run, both_ways):
    shared, solved_here = both_ways(broken_run, 1)
    assert (shared["replay"].status, shared["replay"].figures["steps_judged"], solved_here) == ("passed", 8, 0)


def test_the_steps_of_a_worker_that_dies_are_solved_here(good_run, both_ways):
    shared, solved_here = both_ways(good_run, 1, lambda children: [child.kill() for child in children])
    assert solved_here > 0 and shared["replay"].figures["steps_judged"] == 24


def test_with_no_process_to_be_had_a_damaged_table_is_still_named(good, both_ways, monkeypatch):
    def spawn(*_, **__):
        raise BlockingIOError

    monkeypatch.setattr(replay_workers, "spawn", spawn)
    good.save("loads", good.table("loads").drop(index=15))
    assert "loads.parquet is damaged" in both_ways(good.folder, 2)[0]["tables"].message


def test_only_the_command_line_shares_and_only_a_long_run_with_no_switching(monkeypatch):
    layout, day = {"voltages": range(8500)}, {"steps": 2880}
    monkeypatch.setattr(replay_workers, "cores", lambda: 64)
    assert replay_workers.workers_for(layout, day) == 0
    monkeypatch.setattr(startup, "_is_own_process", True)
    summaries = day, {"steps": 20}, day | {"switch_events": ["a fuse blew"]}
    assert [replay_workers.workers_for(layout, summary) for summary in summaries] == [4, 0, 0]
    monkeypatch.setattr(replay_workers, "cores", lambda: 1)
    assert replay_workers.workers_for(layout, day) == 0
