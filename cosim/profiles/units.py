"""From a column's numbers to multiples of rated kW, or to prices per kWh.

A wrong unit shows all over a file, so the sample is judged for that. A single wild value counts only within the run.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cosim.profiles.data_columns import Choice
from cosim.profiles.profile import Floats
from cosim.profiles.quantities import REACTIVE_KEY, is_irradiance, suns_per_unit, unit_of
from cosim.profiles.tables.numbers import markers
from cosim.profiles.tables.table import FileTable
from cosim.profiles.values import Values
from cosim.scenario.sources import MAX_LOAD_PU, MAX_PV_PU, FileSource
from cosim.scenario.text import UnreadableError

_MAX_UNSCALED_LOAD_PU = 3.0
_MAX_UNSCALED_PRICE = 2.0
_MIN_PV_PU = -0.1  # Sensors and idle inverters read a little below zero at night.
_WRONG_UNIT_SHARE = 0.25  # of a sample's readings that are not zero
_PRICE_UNIT = re.compile(r"(?i)mwh|(?<![a-z])(cents?|ct|pence|[cp¢](?= ?/ ?kwh))(?![a-z])")
_PLANT_GAIN = (0.6, 1.6)  # per unit of output at 1,000 W/m2
_IN_KILO = {"wh": 0.001, "kwh": 1.0, "mwh": 1000.0}


@dataclass(frozen=True)
class Units:
    source: FileSource
    key: str
    choice: Choice
    interval_s: float
    notes: list[str]

    @property
    def _unscaled(self) -> bool:
        return self.source.scale is None and not self.source.normalize

    @property
    def _most(self) -> float:
        return MAX_PV_PU if self.key == "profiles.pv" else _MAX_UNSCALED_LOAD_PU if self._unscaled else MAX_LOAD_PU

    @property
    def _kw_per_unit(self) -> float | None:
        """Where the values are the energy of each interval, and ``scale`` is left to make power of them."""
        kwh = _IN_KILO.get(unit_of(self.choice.heading))
        is_power = self.source.values == "counter" or self._makes_power or self._suns
        return kwh * 3600 / self.interval_s if kwh and not is_power and not self.key.startswith("prices.") else None

    @property
    def _suns(self) -> float | None:
        return suns_per_unit(self.choice.heading) if self.key == "profiles.pv" else None

    @property
    def _makes_power(self) -> bool:
        """Whether each interval's energy is divided by its hours.

        Irradiation is, unless its scale already allows for the interval, give or take a plant's losses or oversizing.
        For Wh/m2 in 15 minutes, that is a scale of about 0.004.
        """
        if self.source.values in ("energy", "counter") or not self._suns:
            return self.source.values == "energy"
        share = abs(self.source.scale or self._suns) / self._suns
        return abs(share - 1) < 0.01 or not _PLANT_GAIN[0] < share * self.interval_s / 3600 < _PLANT_GAIN[1]

    @property
    def factor(self) -> float:
        """Of a value of the usual interval, without ``normalize``."""
        per_hour = 3600 / self.interval_s if self._makes_power and not self.source.normalize else 1
        return per_hour * (1 if self.source.scale is None else self.source.scale)

    def scale(self, read: Values, length_s: Floats) -> None:
        """In place."""
        values, labels = read.values, self.choice.labels
        if (self._kw_per_unit or self._makes_power) and not np.allclose(length_s, self.interval_s, rtol=0.1):
            self.notes.append(f"the intervals differ in length, so energies are brought to {self.interval_s:g} s each")
            values *= (self.interval_s / length_s)[:, None]
        if self.source.normalize:
            others = ", and each of the others by its own" * (len(labels) > 1)
            self.notes.append(f"{labels[0]} is divided by its peak, {read.peaks[0]:g} on line {read.peak_line}{others}")
            values /= np.where(read.peaks > 0, read.peaks, 1)
        elif self._makes_power and self.interval_s != 3600:
            self.notes.append(f"each value is the energy of {self.interval_s:g} s, and is made a mean power")
        elif self._suns and self.interval_s != 3600 and self.source.values != "counter":
            self.notes.append(f"scale is taken to allow for the interval of {self.interval_s:g} s; if not, see values")
        if self.factor != 1:
            values *= self.factor

    def check_sample(self, sample: FileTable) -> None:
        if self.source.normalize or self.source.values == "counter" or not sample.lines:
            return
        values = np.column_stack([sample.numbers(column) for column in self.choice.columns])
        for column in values.T:
            column[markers(column)] = np.nan
        values *= self.factor
        readings = values[np.abs(values) > 0]
        labels = list(map(sample.label, self.choice.columns))
        if self.key.startswith("prices."):
            if len(readings) and np.median(np.abs(readings)) > _MAX_UNSCALED_PRICE and self._unscaled:
                self._refuse_prices(values, sample.lines.__getitem__)
        elif (np.abs(readings) > self._most).sum() > max(_WRONG_UNIT_SHARE * len(readings), 2):
            self._refuse_size(*_extreme(values, labels, sample.lines.__getitem__)[1:])

    def check(self, values: Floats, line: Callable[[int], int], sample: FileTable) -> None:
        """Of the scaled values within the run."""
        if np.isnan(values).all():
            return
        if self.key.startswith("prices."):
            self._check_prices(values, line, sample)
        else:
            self._check_power(values, line)

    def _check_prices(self, values: Floats, line: Callable[[int], int], sample: FileTable) -> None:
        usual = float(np.nanmean(np.abs(values)))
        if not self._unscaled:
            if usual > _MAX_UNSCALED_PRICE:
                self.notes.append(f"after scale, the run's prices average {usual:.4g} per kWh")
            return
        others = sample.numbers(self.choice.columns[0]) if sample.lines else values[:, 0]
        others = np.abs(others[~markers(others) & ~np.isnan(others)])
        is_a_spike = len(others) and others.mean() <= _MAX_UNSCALED_PRICE
        if _PRICE_UNIT.search(self.choice.heading) or (usual > _MAX_UNSCALED_PRICE and not is_a_spike):
            self._refuse_prices(values, line)

    def _refuse_prices(self, values: Floats, line: Callable[[int], int]) -> None:
        value, _, at = _extreme(values, self.choice.labels * values.shape[1], line)
        raise UnreadableError(
            f"{value:g} in {self.choice.heading or self.choice.labels[0]} does not look like a price per kWh; "
            "set scale to 0.001 for prices per MWh, to 0.01 for cents, or to 1 if it is right",
            at,
            "scale",
        )

    def _refuse_size(self, reaches: str, line: int) -> None:
        unit = unit_of(self.choice.heading)
        if self._unscaled and self.key == "profiles.pv" and is_irradiance(self.choice.heading):
            raise UnreadableError(f"{reaches}; set scale to {self._suns or 0.001:.6g} for irradiance", line, "scale")
        if self._kw_per_unit and unit in _IN_KILO:
            example = f"{self._kw_per_unit:g} / the rated kW, for the energy of each interval"
        elif kilo := _IN_KILO.get(unit.removesuffix("h") + "h"):
            example = f"{kilo:g} / the rated kW"
        elif self.key == "profiles.pv":
            example = "0.001 for W/m2, or 1 / the rated kW for kW"
        else:
            example = "1 / the rated kW for kW, or 1 if it is right"
        fix = f"set scale ({example}), or normalize: true" if self._unscaled else "check scale, and this row"
        raise UnreadableError(f"{reaches}; {fix}", line, "scale")

    def _check_power(self, values: Floats, line: Callable[[int], int]) -> None:
        is_pv, labels, notes = self.key == "profiles.pv", self.choice.labels, self.notes
        size, reaches, at = _extreme(values, labels, line)
        if abs(size) > self._most:
            self._refuse_size(reaches, at)
        if size > (1.05 if is_pv else 1.5):
            notes.append(f"{reaches}, on line {at}")
        lowest, reaches, at = _extreme(values, labels, line, lowest=True)
        if is_pv and lowest < _MIN_PV_PU:
            fix = "if the file counts generation as negative, give a negative scale; otherwise mend this row"
            raise UnreadableError(f"{reaches}; {fix}", at, "scale")
        if not is_pv and lowest < 0 and self.key != REACTIVE_KEY:
            notes.append(f"{reaches}, on line {at}; a negative load generates")
        if self._kw_per_unit not in (None, 1) and not self.source.normalize:
            energy = f"the values are the energy of {self.interval_s:g} s, and are not converted"
            notes.append(f"{energy}: for power, scale must be {self._kw_per_unit:g} / the rated kW; or see values")
        elif self._unscaled and not self._suns and (unit := unit_of(self.choice.heading)):
            notes.append(f"the header says {unit}, but values are taken as multiples of the rated kW; see scale")


def _extreme(
    values: Floats, labels: list[str], line: Callable[[int], int], lowest: bool = False
) -> tuple[float, str, int]:
    """The value of the largest size, or the lowest; words for it; and its line. No copy of a large array is made."""
    low, high = np.fmin.reduce(values, axis=0), np.fmax.reduce(values, axis=0)
    ends = low if lowest else np.where(-low > high, low, high)
    column = int(np.nanargmin(ends) if lowest else np.nanargmax(np.abs(ends)))
    value = float(ends[column])
    return (
        value,
        f"{labels[column]} reaches {value:.4g} times the rated kW",
        line(int(np.argmax(values[:, column] == value))),
    )
