"""Did the run play the model's own shapes as OpenDSS does? The replay cannot tell, as it starts from the record."""

import datetime as dt
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosim.scenario.clock import time_zone
from cosim.scenario.schema import Scenario
from cosim.validation.blocks import Block
from cosim.validation.outcome import Check, counted
from cosim.validation.violations import Violations
from feeders.errors import FeederError
from feeders.played_shapes import OwnShapes, Played
from feeders.reader.compiled import NotCompiled
from feeders.reader.master import Feeder

_OWN = "from_feeder"
_STEPS_PLAYED = 12
_TOLERANCE = 1e-4  # of an element's power and rating: a shape may be kept in single precision
_FLOOR_KW = 1e-3


class ShapeCheck:
    """For a few steps spread over the run. Where OpenDSS gives a step several times, the nearest value counts."""

    def __init__(self, scenario: Scenario, feeder: Feeder | None, layout: Mapping[str, Any], steps: int) -> None:
        self._scenario = scenario
        self._layout = layout
        self._obstacle = ""
        self._shapes: OwnShapes | None = None
        self._applies = bool(layout.get("schedule", {}).get("steps")) and self._plays_own_shapes()
        self._steps = np.unique(np.linspace(0, max(steps - 1, 0), _STEPS_PLAYED).round())
        self._column = {name: place for place, name in enumerate(layout.get("element_columns", ()))}
        self._rows: list[tuple[int, dict[str, tuple[float, float, float]]]] = []
        self._on_bus = defaultdict(list)
        for place, voltage in enumerate(layout["voltages"]):
            to_neutral_v = voltage["base_v"] / (3**0.5 if "-" in voltage["name"].rpartition(".")[2] else 1)
            self._on_bus[voltage["name"].partition(".")[0]].append((place, to_neutral_v))
        if not self._applies:
            return
        if feeder is None:
            self._obstacle = "It needs the feeder."
        elif scenario.helics.subscribe:
            self._obstacle = "Another federate may have changed what was played."
        else:
            try:
                self._shapes = OwnShapes(feeder, scenario.feeder.commands, layout)
            except (NotCompiled, FeederError, OSError) as error:
                self._obstacle = f"OpenDSS did not compile the model by itself, because {error}."

    def _plays_own_shapes(self) -> bool:
        profiles = self._scenario.profiles
        layout = self._layout
        return (
            _OWN in (profiles.load, profiles.load_q, profiles.pv)
            or any(load["status"] == "exempt" for load in layout["loads"])
            or any(unit["name"].startswith(("generator.", "pvsystem.")) for unit in layout["converters"])
        )

    def add(self, block: Block) -> None:
        for row in np.flatnonzero(np.isin(block["step"], self._steps)).tolist() if self._shapes else ():
            assert self._shapes
            step = int(block["step"][row])
            times = self._shapes.at_step_ending(self._start_s() + (step + 1) * self._layout["step_s"])
            found: dict[str, tuple[float, float, float]] = {}
            for played in times:
                pairs = (*self._loads(block, row, played), *self._generation(block, row, played, len(times) > 1))
                for place, recorded, expected, rating in pairs:
                    if place not in found or abs(recorded - expected) < abs(recorded - found[place][1]):
                        found[place] = recorded, expected, _FLOOR_KW + _TOLERANCE * (abs(expected) + abs(rating))
            self._rows += [(step, found)] * bool(times)

    def _start_s(self) -> float:
        """A yearly shape begins on 1 January, in standard time. Any other begins at the run's first midnight."""
        time = self._scenario.time
        if self._layout["schedule"]["shapes"] != "yearly" or time.date is None:
            return time.start_s
        start = dt.datetime.combine(time.date, dt.time()) + dt.timedelta(seconds=time.start_s)
        new_year = dt.datetime(time.date.year, 1, 1)
        summer = dt.timedelta()
        if time.timezone:
            zone = time_zone(time.timezone)
            offsets = [zone.utcoffset(day) or dt.timedelta() for day in (start, new_year, new_year.replace(month=7))]
            summer = offsets[0] - min(offsets[1:])
        return (start - summer - new_year).total_seconds() % (366 * 86_400)

    def _loads(self, block: Block, row: int, played: Played) -> Iterator[tuple[str, float, float, float]]:
        """Each place, its recorded power, OpenDSS's, and its rating. A load rated 0 kW is a stated omission."""
        profiles = self._scenario.profiles
        for load, kw in zip(self._layout["loads"], block["loads"][row].tolist(), strict=True):
            name = load["name"]
            kva = played.load_kva.get(load["name"])
            is_own = profiles.load == _OWN or load["status"] != "variable"
            if kva is None or not load["kw"]:
                continue
            if is_own:
                yield f"load.{name}", kw, kva.real, load["kw"]
            has_own_q = profiles.load_q == _OWN or load["status"] != "variable" or (is_own and profiles.load_q is None)
            if has_own_q and not load["keeps_kvar"]:
                column = self._column.get(f"load.{name}.kvar")
                kvar = kw * load["kvar"] / load["kw"] if column is None else block["elements"][row, column]
                yield f"load.{name} (kvar)", kvar, kva.imag, load["kw"]

    def _generation(
        self, block: Block, row: int, played: Played, between_points: bool
    ) -> Iterator[tuple[str, float, float, float]]:
        assert self._shapes
        layout = self._layout
        units = self._shapes.units
        recorded = {
            each["name"]: block["elements"][row, self._column[f"{each['name']}.kw"]]
            for each in layout["converters"]
            if each["name"] in units and self._followed_only_its_shape(each, block["voltages"][row])
        }
        available = zip(layout["inverters"], block["inverters.available_kw"][row].tolist(), strict=True)
        if self._scenario.profiles.pv == _OWN and layout["takes_over_pv"]:
            recorded |= {f"pvsystem.{unit['name']}": min(kw, unit["kva"]) for unit, kw in available}
        elif self._scenario.profiles.pv == _OWN and played.irradiance and not between_points:
            ratings = [units[name].rated_kw for name in played.irradiance]
            sun = max(float(np.average(list(played.irradiance.values()), weights=ratings)), 0)
            yield from ((unit["name"], kw, sun * unit["kw"], unit["kw"]) for unit, kw in available)
        for name, kw in recorded.items():
            if name not in played.unit_kw or not np.isfinite(kw) or (between_points and units[name].has_a_second_clock):
                continue
            low_kw, high_kw = sorted((abs(kw), abs(played.unit_kw[name])))
            may_differ = low_kw < _FLOOR_KW < high_kw < units[name].either_way_kw
            yield name, kw, kw if may_differ else played.unit_kw[name], units[name].rated_kw

    def _followed_only_its_shape(self, converter: Mapping[str, Any], v_pu: np.ndarray) -> bool:
        assert self._shapes
        unit = self._shapes.units[converter["name"]]
        voltages = self._on_bus[converter["bus"]]
        low_v, high_v = unit.band_v
        # With 2% to spare, as a unit between two phases does not see quite what is monitored.
        in_band = all(1.02 * low_v < v_pu[place] * base_v < 0.98 * high_v for place, base_v in voltages)
        return unit.follows_only_its_shape and bool(voltages) and in_band

    def figures(self) -> dict[str, Any]:
        return {}

    def checks(self) -> list[Check]:
        if not self._applies or self._obstacle:
            return [Check("shapes", "not_checked", self._obstacle)] * self._applies
        places = list(dict.fromkeys(place for _, found in self._rows for place in found))
        if not places:
            is_asked = _OWN in (self._scenario.profiles.load, self._scenario.profiles.pv)
            return [
                Check("shapes", "not_checked", "OpenDSS found no solution, or no element that follows only a shape.")
            ] * is_asked
        violations = Violations(self._layout, places, ["kvar" if "(kvar)" in place else "kW" for place in places])
        values = np.array([[found.get(place, (np.nan,) * 3) for place in places] for _, found in self._rows])
        violations.compare(np.array([step for step, _ in self._rows]), *np.moveaxis(values, 2, 0))
        agreed = (
            f"OpenDSS played {counted(len(self._rows), 'step')} of the model's {self._layout['schedule']['shapes']} "
            f"shapes by itself; {counted(len(places), 'power')} of loads and generation agree."
        )
        return [violations.check("shapes", agreed, "that OpenDSS played by itself differ from the record")]
