"""Downloading a volt-var or volt-watt curve to model 705, 706 or 126, and putting the old one back."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise

from hil.errors import BenchRefusal, CurveNotTaken, DeviceError, Rejected
from hil.readings import Curve
from hil.safety.limits import DeviceLimits
from hil.safety.records import FoundCurves
from hil.safety.timing import POLL_S
from hil.sunspec.controls import is_writable
from hil.sunspec.custody import Custody
from hil.sunspec.points import Model, ModelBlock
from hil.sunspec.port import Port
from hil.sunspec.ratings import Ratings
from hil.sunspec.survey import volt_var_model

_ADOPTION_S = 10.0  # a device may write the curve to flash before it shows it
_RESPONSE_S = 1.0  # the quickest that IEEE 1547 asks a device to offer: the simulated inverters settle within a step
_HIGHEST_PCT = 150  # a curve with higher voltages is in volts
_ORDINATES = {705: "Var", 706: "W", 126: "VAr"}


def clipped(curve: Curve, lowest: float, highest: float) -> Curve:
    """With its slopes as they were, and without the points that its flat ends make needless."""
    points = [curve[0]]
    for (v0, y0), (v1, y1) in pairwise(curve):
        bounds = (y for y in (lowest, highest) if min(y0, y1) < y < max(y0, y1))
        points += [*sorted((v0 + (v1 - v0) * (y - y0) / (y1 - y0), y) for y in bounds), (v1, y1)]
    points = [(v, min(max(y, lowest), highest)) for v, y in points]
    while len(points) > 2 and points[0][1] == points[1][1]:
        del points[0]
    while len(points) > 2 and points[-1][1] == points[-2][1]:
        del points[-1]
    return points


class CurveStore:
    """The curves of one model. In 705 and 706 a spare is adopted as curve 1; in 126 one is selected."""

    def __init__(self, port: Port, model: Model) -> None:
        head = port.read(model)
        self.model = replace(model, curves=int(head.raw("NCrv") or 0), curve_points=int(head.raw("NPt") or 0))
        self._adopts = model.id != 126
        self._enable = "Ena" if self._adopts else "ModEna"
        if not 0 < self.model.curves * self.model.curve_points < model.length:
            raise BenchRefusal(f"model {model.id} holds no curve")
        self.block = port.read(self.model, whole=True)

    def plan(self, curve: Curve, ratings: Ratings, q_sign: int) -> FoundCurves:
        """What the model holds now, and what it is to hold. ``curve`` is in W or var."""
        block, model, active = self.block, self.model, self._active(self.block)
        free = [k for k in range(1 + self._adopts, model.curves + 1) if block.raw(f"Crv{k}.ReadOnly") != 1]
        if not free or block.resolution("Crv1.V1") is None or block.resolution(f"Crv1.{self._ordinate}1") is None:
            raise BenchRefusal(f"model {model.id} has no curve that can be written")
        if len(curve) > model.curve_points:
            raise BenchRefusal(f"model {model.id} holds {model.curve_points} points, and the curve has {len(curve)}")
        if (block.value(f"Crv{active}.V1") or 0) > _HIGHEST_PCT:
            raise BenchRefusal(f"model {model.id} holds volts where SunSpec has percent; use curves: bridge")
        spare = min(free, key=lambda k: k == active)
        bases = {0: (ratings.w, ratings.w)}
        if model.id != 706:
            bases |= {1: (ratings.var_inject, ratings.var_absorb), 3: (ratings.va, ratings.va)}
        offset = int(not self._adopts)  # 126 counts its bases from 1
        base = int(block.raw(f"Crv{active}.DeptRef") or 0) - offset
        base = base if base in bases else 0  # the one in use, as a device may know no other
        values: dict[str, float] = {"ActPt": len(curve), "DeptRef": base + offset}
        extras = {"Pri": 1, "VRef": 100, "VRefAutoEna": 0, "RspTms": _RESPONSE_S}
        extras["VRefAutoTms"] = block.raw(f"Crv{active}.VRefAutoTms") or 0
        values |= {name: value for name, value in extras.items() if block.value(f"Crv{active}.{name}") is not None}
        if (block.value(f"Crv{active}.VRef") or 0) > _HIGHEST_PCT:
            values["VRef"] = block.value(f"Crv{active}.VRef") or 0
        for number, (v_pu, amount) in enumerate(curve, 1):
            pct = 100 * amount / bases[base][amount < 0] * (1 if model.id == 706 else q_sign)
            values |= {f"V{number}": 100 * v_pu, f"{self._ordinate}{number}": pct}
        own = {name: round(value / (block.resolution(f"Crv{spare}.{name}") or 1)) for name, value in values.items()}
        for name, counts in own.items():
            lowest, highest = model.points[f"Crv{spare}.{name}"].raw_range
            if not lowest <= counts <= highest:
                raise BenchRefusal(f"{model.id}.{name} cannot hold {values[name]:g}")
        kept = (f"Crv{active}.", f"Crv{spare}.")
        names = [n for n in model.points if is_writable(model.id, n) and ("." not in n or n.startswith(kept))]
        return FoundCurves(spare, {name: int(raw) for name in names if (raw := block.raw(name)) is not None}, own)

    def holds(self, points: Mapping[str, int], block: ModelBlock | None = None, curve: int | None = None) -> bool:
        """Whether a curve, the active one by default, has this shape. A device may keep other settings of its own."""
        block = block or self.block
        prefix = f"Crv{curve or self._active(block)}."
        shape = ["ActPt", "DeptRef"]
        shape += [f"{axis}{n}" for axis in ("V", self._ordinate) for n in range(1, points.get("ActPt", 0) + 1)]
        return all(block.raw(prefix + name) == points.get(name) for name in shape)

    def download(self, port: Port, found: FoundCurves, *, verify: bool) -> None:
        """A curve that is there already is not written again, as curves are kept in flash."""
        is_there = self.holds(found.own_points)
        if not is_there:
            self._activate(port, found.spare, found.own_points, verify)
        timer = [("RvrtTms", 0)] if self.block.raw("RvrtTms") else []  # nothing would restart it
        if timer or not (is_there and self.block.raw(self._enable)):
            port.send(self.model, [*timer, (self._enable, 1)])

    def restore(self, port: Port, found: FoundCurves) -> None:
        old, spare = found.points, f"Crv{found.spare}."
        was_on = old.get(self._enable, 0)
        if not (was_on and self._adopts):
            port.send(self.model, [(self._enable, 0)])
        active = _curve_of(old, 1 if self._adopts else old.get("ActCrv", 1))
        if self._adopts and active.get("ActPt"):
            self._activate(port, found.spare, active, True)
        self.block = port.read(self.model, whole=True)
        for name, raw in old.items():
            if name.startswith(spare) and (self.block.raw(name) != raw or name.removeprefix(spare) in found.own_points):
                with suppress(Rejected):  # a spare may have held what the device will not take, such as all zeros
                    port.send(self.model, [(name, raw)])
        if old.get("AdptCrvReq", 2) < 2:  # a higher one would adopt a curve
            with suppress(Rejected):
                port.send(self.model, [("AdptCrvReq", old["AdptCrvReq"])])
        port.send(self.model, [(name, old[name]) for name in ("ActCrv", "RvrtTms") if old.get(name)])
        if was_on:
            port.send(self.model, [(self._enable, was_on)])
        self._await(
            port, lambda block: self.holds(active, block) if was_on else not block.raw(self._enable), "its old curve"
        )

    @property
    def _ordinate(self) -> str:
        return _ORDINATES[self.model.id]

    def _active(self, block: ModelBlock) -> int:
        return 1 if self._adopts else int(block.raw("ActCrv") or 1)

    def _activate(self, port: Port, spare: int, points: Mapping[str, int], verify: bool) -> None:
        if spare == self._active(self.block) and self.block.raw(self._enable):
            port.send(self.model, [(self._enable, 0)])  # or it would follow a curve that is half written
        port.send(self.model, [(f"Crv{spare}.{name}", raw) for name, raw in points.items()])
        if verify:
            self._await(port, lambda block: self.holds(points, block, spare), "the curve that was written")
        if self._adopts or spare != self._active(self.block):
            port.send(self.model, [("AdptCrvReq" if self._adopts else "ActCrv", spare)])
        if verify:  # by the curve itself, as AdptCrvRslt may still show the result before
            self._await(port, lambda block: self.holds(points, block), "the curve that it was told to use")

    def _await(self, port: Port, is_done: Callable[[ModelBlock], bool], what: str) -> None:
        port.settle()
        deadline = port.clock() + _ADOPTION_S
        while not is_done(port.read(self.model, whole=True)):
            if port.clock() > deadline:
                raise CurveNotTaken(f"model {self.model.id} does not show {what}")
            port.clock.sleep(POLL_S)


class Downloads:
    """The curves that a run gives to one device, and those that an earlier run has left there."""

    def __init__(self, port: Port, custody: Custody) -> None:
        self.wanted: dict[int, FoundCurves] = {}
        self._port, self._custody = port, custody
        self._has_failed = False

    @property
    def had_curve_on(self) -> bool:
        """Then the Q after a release is that curve's, and cannot be foretold."""
        volt_var = (found for model_id, found in self._custody.record.curves.items() if model_id != 706)
        return any(found.points.get("Ena") or found.points.get("ModEna") for found in volt_var)

    def plan(self, volt_var: Curve, volt_watt: Curve | None, limits: DeviceLimits) -> None:
        survey, sign = self._port.survey, self._port.settings["q_command_sign"]
        if (model := volt_var_model(survey.chain)) is None or survey.q is None:
            raise BenchRefusal("it has no volt-var curve in model 705 or 126, or no Q; use curves: bridge")
        curves = {model.id: clipped(volt_var, limits.q_min_var, limits.q_max_var)}
        if volt_watt and survey.chain.find(706):
            curves[706] = clipped(volt_watt, 0, survey.ratings.w)
        self.wanted = {i: self._store(i).plan(curve, survey.ratings, sign) for i, curve in curves.items()}

    def carry_over(self) -> None:
        """Into the record. Where an earlier run's curve is still active, what that run found is what counts."""
        earlier = self._custody.earlier.curves if self._custody.earlier else {}
        kept = {i: old for i, old in earlier.items() if self._store(i).holds(old.own_points)}
        for model_id, new in self.wanted.items():
            self.wanted[model_id] = replace(kept.get(model_id, new), own_points=new.own_points)
        self._custody.record.curves = kept | self.wanted
        self._port.touched |= {(model_id, "") for model_id in kept}

    def send(self) -> None:
        if self._has_failed:
            raise CurveNotTaken("it did not take its curve")
        try:
            for model_id, found in self.wanted.items():
                self._store(model_id).download(self._port, found, verify=self._port.session.armed)
        except CurveNotTaken:
            self._has_failed = True
            raise

    def restore(self, patiently: Callable[[Callable[[], None]], None]) -> None:
        touched = {model_id for model_id, _ in self._port.touched}
        for model_id in self._custody.record.curves.keys() & touched:
            patiently(partial(self._restore, model_id))
            self._port.touched = {point for point in self._port.touched if point[0] != model_id}

    def _restore(self, model_id: int) -> None:
        self._store(model_id).restore(self._port, self._custody.record.curves[model_id])

    def _store(self, model_id: int) -> CurveStore:
        if (model := self._port.survey.chain.find(model_id)) is None:
            raise DeviceError(f"model {model_id} is no longer there")
        return CurveStore(self._port, model)


def _curve_of(points: Mapping[str, int], curve: int) -> dict[str, int]:
    prefix = f"Crv{curve}."
    return {name.removeprefix(prefix): raw for name, raw in points.items() if name.startswith(prefix)}
