"""The checks that need the feeder: its files, the replay, the power balance, unbalance and loading."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from cosim.files import sha256
from cosim.scenario.schema import Scenario
from cosim.validation.blocks import Block
from cosim.validation.fidelity import Trips, compiled_check
from cosim.validation.meters import phases_of
from cosim.validation.outcome import Check, amount, clock, counted
from cosim.validation.replay_workers import REPLAY_TOLERANCE_PU, Solutions, Workers
from cosim.validation.rules import OVERLOAD_TOLERANCE
from cosim.validation.violations import Peak, Violations, known
from feeders.errors import FeederError
from feeders.names import listing
from feeders.reader.master import Feeder, open_feeder
from feeders.replay import Replay, Replayed

# Of the feeder's throughput: what that much voltage does to the power of an impedance.
POWER_TOLERANCE = 2 * REPLAY_TOLERANCE_PU
_POWER_FLOOR_KW = 0.01
_POWERS = {"substation_kw": "kW", "substation_kvar": "kvar", "losses_kw": "kW"}


class _Stress:
    """A quantity of the replay, which is reported, and checked if the scenario has a limit for it."""

    def __init__(
        self, name: str, layout: Mapping[str, Any], places: Sequence[str], limit: float | None, of: str
    ) -> None:
        self.name, self.places, self._layout, self._limit, self._of = name, places, layout, limit, of
        self._violations, self._peak = Violations(layout, places, "%"), Peak()

    def add(self, steps: np.ndarray, percent: np.ndarray) -> None:
        self._peak.add(steps, percent)
        if self._limit is not None:
            self._violations.add(steps, percent, 0, self._limit, 0)

    def check(self, if_no_place: str) -> Check:
        peak = self._peak
        if not np.isfinite(peak.value):
            return Check(self.name, "not_checked", "No step could be replayed." if self.places else if_no_place)
        where, time = self.places[peak.place], clock(self._layout, peak.step)
        figures: dict[str, Any] = {
            "max_percent": peak.value,
            "where": where,
            "time": time,
            "limit_percent": self._limit,
        }
        highest = f"Up to {amount(peak.value, '%')}{self._of}, in {where} at {time}"
        if self._limit is None and self._of and peak.value > 100:
            return Check(self.name, "warning", f"{highest}. That is an overload, but no limit is set.", figures)
        if self._limit is None:
            return Check(self.name, "reported", f"{highest}. No limit is set.", figures)
        limit = f"{self._limit:g}%"
        return self._violations.check(self.name, f"{highest}, against {limit}.", f"went above {limit}", **figures)


class Replaying:
    """Adds to each block the highest unbalance and loadings of its steps, and who was cut off, as ``replay.NAME``."""

    def __init__(
        self, scenario: Scenario, layout: Mapping[str, Any], hashes: Mapping[str, str], workers: Workers
    ) -> None:
        limits = scenario.limits
        self._workers = workers
        self._found: Solutions = []
        self._line_amps = limits.line_amps
        self._replay: Replay | None = None
        self.feeder: Feeder | None = None
        try:
            self.feeder = feeder = open_feeder(scenario.feeder.model, scenario.feeder.commands)
        except FeederError as error:
            self._files = Check("feeder_files", "failed", f"The feeder cannot be opened: {error}.", {"opened": False})
            self._obstacle = Check("replay", "not_checked", "There is no feeder to replay on.")
            return
        self._files = _feeder_files(feeder, hashes)
        try:
            self._replay = replay = Replay(feeder, layout, list(limits.line_amps))
        except FeederError as error:
            self._obstacle = Check("replay", "failed", f"The run cannot be replayed: {error}.")
            return
        self._compiled = compiled_check(scenario, layout, REPLAY_TOLERANCE_PU)
        self._trips = Trips(layout, REPLAY_TOLERANCE_PU)
        names = [voltage["name"] for voltage in layout["voltages"]]
        self._voltages = Violations(layout, names, "pu", phases_of(layout["voltages"]))
        self._powers = Violations(layout, [*_POWERS, "supply less demand"], [*_POWERS.values(), "kW"])
        self._unsolved = Violations(layout, ["the replay's power flow"], "")
        self._amps = Violations(layout, [f"line.{name}" for name in limits.line_amps], "A")
        buses = [f"bus {bus}" for bus in replay.three_phase_buses]
        numbers = {bus: number for number, bus in enumerate(replay.three_phase_buses)}
        self._bus_of_voltage = np.array([numbers.get(name.rpartition(".")[0], -1) for name in names])
        rating = " of the normal rating"
        self._stresses = {
            "unbalance_percent": _Stress("unbalance", layout, buses, limits.unbalance_percent, ""),
            "line_percent": _Stress("line_loading", layout, replay.lines, limits.line_loading_percent, rating),
            "transformer_percent": _Stress(
                "transformer_loading", layout, replay.transformers, limits.transformer_loading_percent, rating
            ),
        }

    def replayed(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """The blocks for ``add``, each of which is solved again before it is given."""
        if self._replay is None:
            yield from blocks
            return
        for block, found in self._workers.solved(blocks, self._replay):
            self._found = found
            yield block

    def add(self, block: Block) -> None:
        if self._replay is None:
            return
        steps, p_kw, solved = block["step"], block["inverters.p_kw"], block["steps.flow_status"] != "unconverged"
        q_kvar, found = block["inverters.q_kvar"], self._found
        unsolved = solved & np.array([step is None for step in found])
        self._unsolved.add(steps, np.where(unsolved, np.inf, 0)[:, None], 0, 0, 0)
        v_pu = block["recorded_voltages"]
        self._voltages.compare(steps, v_pu, _rows(found, "v_pu", v_pu.shape[1]), REPLAY_TOLERANCE_PU)
        places = v_pu.shape[1] + block["loads"].shape[1] + p_kw.shape[1]
        block["replay.unsupplied"] = _rows(found, "unsupplied", places)

        supply_kw = block["steps.substation_kw"] + p_kw.sum(axis=1) - block["steps.losses_kw"]
        mismatch_kw = supply_kw - _rows(found, "consumed_kw")[:, 0]
        recorded = np.column_stack([*(block[f"steps.{name}"] for name in _POWERS), mismatch_kw])
        throughput_kva = _rows(found, "throughput_kva")
        expected = np.hstack([*(_rows(found, name) for name in _POWERS), 0 * throughput_kva])
        floor_kw = _POWER_FLOOR_KW + _rows(found, "rounding_kw")
        self._powers.compare(steps, recorded, expected, floor_kw + POWER_TOLERANCE * throughput_kva)
        terminal_pu, tripped_kw = _rows(found, "terminal_pu", 2 * p_kw.shape[1]), block.get("inverters.tripped_kw")
        self._trips.add(steps, terminal_pu, np.hypot(p_kw, q_kvar), 0 * p_kw if tripped_kw is None else tripped_kw)

        limit_a = np.array(list(self._line_amps.values()))
        self._amps.add(steps, _rows(found, "watched_amps", len(limit_a)), 0, limit_a, OVERLOAD_TOLERANCE * limit_a)
        for field, stress in self._stresses.items():
            percent = _rows(found, field, len(stress.places))
            if stress.name == "unbalance":  # which a bus with a dead phase does not have
                rows, columns = np.nonzero(block["out.voltages"] & (self._bus_of_voltage >= 0))
                percent[rows, self._bus_of_voltage[columns]] = np.nan
            stress.add(steps, percent)
            if stress.places:
                block[f"replay.{stress.name}"] = np.fmax.reduce(percent, axis=1)

    def figures(self) -> dict[str, Any]:
        return {}

    def checks(self) -> list[Check]:
        if self._replay is None:
            names = ["power_balance", "unbalance", "line_loading", "transformer_loading"] + ["line_amps"] * bool(
                self._line_amps
            )
            return [
                self._files,
                self._obstacle,
                *(Check(name, "not_checked", "It needs the replay.") for name in names),
            ]
        unbalance, lines, transformers = self._stresses.values()
        largest_kw = self._powers.largest
        checks = [
            self._files,
            self._compiled,
            self._replay_check(),
            *self._trips.checks(),
            self._powers.check(
                "power_balance",
                f"Power balances, and substation power and losses match the replay, within {amount(largest_kw, 'kW')}.",
                "do not balance, or differ from the replay",
                max_error_kw=known(largest_kw),
            ),
            unbalance.check("No three-phase bus is monitored."),
            lines.check("The feeder has no rated line."),
            transformers.check("The feeder has no rated transformer."),
        ]
        if self._line_amps:
            held = f"{counted(len(self._line_amps), 'line')} kept to limits.line_amps."
            checks.append(self._amps.check("line_amps", held, "went above limits.line_amps"))
        return checks

    def _replay_check(self) -> Check:
        voltages = self._voltages
        figures: dict[str, Any] = {"max_error_pu": voltages.largest, "tolerance_pu": REPLAY_TOLERANCE_PU}
        if self._unsolved.rows_out and not voltages.rows_out:
            return self._unsolved.check("replay", "", "could not be solved again from the tables", **figures)
        agreed = (
            f"{counted(voltages.rows_judged, 'step')} solved again; voltages agree within {voltages.largest:.1e} pu."
        )
        return voltages.check("replay", agreed, "differ from the replay", **figures)


def _rows(steps: Sequence[Replayed | None], field: str, width: int = 1) -> np.ndarray:
    rows = np.full((len(steps), width), np.nan)
    for row, step in zip(rows, steps, strict=True):
        if step is not None:
            row[:] = getattr(step, field)
    return rows


def _feeder_files(feeder: Feeder, hashes: Mapping[str, str]) -> Check:
    before = {key.removeprefix("feeder/"): digest for key, digest in hashes.items() if key.startswith("feeder/")}
    now = {name: sha256(path) for name, path in feeder.files.items()}
    if changed := [name for name in before | now if before.get(name) != now.get(name)]:
        return Check("feeder_files", "failed", f"Changed since the run: {listing(changed)}.", {"changed": changed})
    return Check("feeder_files", "passed", f"{counted(len(now), 'file')}, unchanged since the run.")


def profile_files(scenario: Scenario, hashes: Mapping[str, str]) -> list[Check]:
    """The tables hold what was played, so a change matters only to someone who repeats the run."""
    files = scenario.files_by_key()
    if changed := list(dict.fromkeys(path.name for key, path in files.items() if sha256(path) != hashes.get(key))):
        message = f"Changed or gone, so the run cannot be repeated: {listing(changed)}."
        return [Check("profile_files", "warning", message, {"changed": changed})]
    unchanged = f"{counted(len(set(files.values())), 'file')}, unchanged since the run."
    return [Check("profile_files", "passed", unchanged)] if files else []
