"""Everything that can be learnt about a device by reading it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hil.errors import DeviceError, MapChanged, Rejected
from hil.sunspec.controls import ControlChannel, find_channels
from hil.sunspec.discovery import Chain, discover
from hil.sunspec.measurement import LEGACY_MODELS, DeviceMeasurement, interpret, q_point
from hil.sunspec.points import Model, ModelBlock
from hil.sunspec.profiles import VendorProfile, choose_profile
from hil.sunspec.ratings import RATING_MODELS, Ratings, read_ratings
from hil.transport.modbus import Session

_IDENTITY = {"manufacturer": "Mn", "model": "Md", "version": "Vr", "serial": "SN"}
# Model and point of each mode that overrides our setpoints while its lowest bit is set.
_CONFLICTS = {
    (123, "OutPFSet_Ena"): "fixed power factor",
    (126, "ModEna"): "volt-var",
    (131, "ModEna"): "watt-PF",
    (704, "PFWInjEna"): "fixed power factor",
    (704, "PFWAbsEna"): "fixed power factor",
    (704, "WSetEna"): "a fixed P setpoint",
    (705, "Ena"): "volt-var",
    (712, "Ena"): "watt-var",
    (715, "LocRemCtl"): "local control",
}
# These only ever lower P, as a protection, so they may stay on.
_CURTAILING = {
    **dict.fromkeys([(132, "ModEna"), (706, "Ena")], "volt-watt"),
    **dict.fromkeys([(127, "ModEna"), (134, "ModEna"), (711, "Ena")], "frequency-watt"),
}


@dataclass(frozen=True)
class Survey:
    chain: Chain
    identity: dict[str, str]
    instance: str  # emulators share a serial unless told otherwise, so each draws a number that keeps it apart
    profile: VendorProfile
    ratings: Ratings
    inverter: ModelBlock | None
    measurement: DeviceMeasurement | None
    control: ModelBlock | None
    p: ControlChannel | None
    q: ControlChannel | None
    conflicts: list[str]
    warnings: list[str]

    @property
    def channels(self) -> list[ControlChannel]:
        return [channel for channel in (self.p, self.q) if channel]

    @property
    def method(self) -> str:
        if self.control is None or self.p is None:
            return "read-only"
        return f"model {self.control.model.id}: P by {self.p}, " + (f"Q by {self.q}" if self.q else "no Q")

    @property
    def lacks_q_measurement(self) -> bool:
        """Asleep, a device may report nothing at all; this one reports P alone."""
        block = self.inverter
        if block is None or (self.measurement and self.measurement.offline):
            return False
        return block.raw("W") is not None and block.raw(q_point(block)) is None


def read_identity(session: Session, chain: Chain) -> tuple[dict[str, str], str]:
    common = chain.find(1)
    if common is None:
        raise DeviceError("the SunSpec map has no common model, so the device cannot be identified")
    block = session.read_block(common, explore=True)
    identity = {key: block.text(name) for key, name in _IDENTITY.items()}
    return identity, block.text("Opt") if identity["manufacturer"] == "eem-cosim" else ""


def take_survey(session: Session, settings: Mapping[str, Any], known: Chain | None = None) -> Survey:
    """Read the device. A chain that is known already spares the walk, unless the map has changed."""
    session.gap_s = max(session.gap_s, settings["overrides"]["request_gap_s"] or 0.0)
    if known:
        try:
            return _survey(session, settings, known)
        except (MapChanged, Rejected):
            pass
    return _survey(session, settings, discover(session))


def _survey(session: Session, settings: Mapping[str, Any], chain: Chain) -> Survey:
    identity, instance = read_identity(session, chain)
    profile = choose_profile(settings["profile"], identity["manufacturer"], settings["overrides"])
    session.gap_s = profile.request_gap_s
    warnings = [f"the model chain is broken ({chain.broken}); later models are unknown"] if chain.broken else []

    blocks = {m.id: session.read_block(m, explore=True) for i in (*RATING_MODELS, 123, 704) if (m := chain.find(i))}
    control = p = q = None
    rate = blocks[121].value("WGra") if 121 in blocks else None
    ratings = read_ratings(blocks, profile, prefer_7xx=False)
    for model_id in (704, 123) if profile.control_model != 123 else (123, 704):
        if model_id in blocks and settings["overrides"]["control_model"] in (None, model_id):
            ratings = read_ratings(blocks, profile, prefer_7xx=model_id == 704)
            p, q = find_channels(blocks[model_id], ratings, profile, settings["q_command_sign"], rate)
            if p:
                control = blocks[model_id]
                break
    q = q if p else None

    prefer_701 = control is not None and control.model.id == 704
    model = chain.find(701, *LEGACY_MODELS) if prefer_701 else chain.find(*LEGACY_MODELS, 701)
    inverter = session.read_block(model, explore=True) if model else None
    if inverter and inverter.unreadable & {"W", "W_SF"}:
        del session.unreadable[inverter.model]  # it may be asleep, and must then be asked again
        raise DeviceError(f"it rejects every read of its power in model {inverter.model.id}")
    measurement = interpret(inverter, ratings, settings["q_measurement_sign"]) if inverter else None

    conflicts = conflicting_modes(session, settings, chain, blocks, warnings)
    warnings += [f"{mode} is on, and may lower P" for mode in _modes_on(session, chain, blocks, _CURTAILING, warnings)]
    if measurement and measurement.problem:
        warnings.append(f"{measurement.problem} at present")
    if measurement and measurement.offline:
        warnings.append(f"the device gives nothing at present; its state is {measurement.condition}")
    if control and control.unreadable:
        warnings.append(f"it rejects reads of {', '.join(sorted(control.unreadable))}")
    if control and p and control.raw(p.function.value) is None:
        warnings.append("its setpoints cannot be read, so neither can a standing limit; state one as max_p_pct")
    if p and not q:
        warnings.append("Q cannot be commanded: the device lacks a Q setpoint or a Q rating, or q_mode rules it out")
    if p and p.enable_policy == "toggle":
        warnings.append("the limit's enable is toggled, so the limit lifts briefly at each change")
    if any(channel and channel.window_s for channel in (p, q)):
        warnings.append("a random start window (WinTms) is set, which delays every command")
    if not ratings.w and (123 in blocks or 704 in blocks):
        warnings.append("the device reports no rated power; state it as overrides.rated_kw")
    return Survey(
        chain, identity, instance, profile, ratings, inverter, measurement, control, p, q, conflicts, warnings
    )


def volt_var_model(chain: Chain) -> Model | None:
    return chain.find(705, 126)


def conflicting_modes(
    session: Session, settings: Mapping[str, Any], chain: Chain, blocks: Mapping[int, ModelBlock], warnings: list[str]
) -> list[str]:
    """Those that are on. Models that are not among ``blocks`` are read."""
    replaced = volt_var_model(chain) if settings["curves"] == "device" else None
    modes = {key: mode for key, mode in _CONFLICTS.items() if not (replaced and key[0] == replaced.id)}
    return _modes_on(session, chain, blocks, modes, warnings)


def conflicts_in(block: ModelBlock) -> list[str]:
    return [mode for (model_id, point), mode in _CONFLICTS.items() if model_id == block.model.id and block.raw(point)]


def _modes_on(
    session: Session,
    chain: Chain,
    blocks: Mapping[int, ModelBlock],
    modes: Mapping[tuple[int, str], str],
    warnings: list[str],
) -> list[str]:
    found = []
    for (model_id, point), mode in modes.items():
        if (model := chain.find(model_id)) is None:
            continue
        try:
            block = blocks.get(model_id) or session.read_block(model, point)
        except Rejected:
            block = None
        if block is None or point in block.unreadable:
            warnings.append(f"{model_id}.{point} cannot be read, so check on the device that {mode} is off")
            continue
        if int(block.raw(point) or 0) & 1:
            found.append(f"{mode} ({model_id}.{point})")
    return found
