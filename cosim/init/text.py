"""A proposal as a scenario file, with the reason for each choice. Names from the model appear only as quoted values."""

import math
import textwrap

import yaml

from cosim.init.proposal import (
    LEAST_PV_PER_LOAD,
    MOST_PV_PER_LOAD,
    OVERLOAD,
    STANDARD_PU,
    START,
    STEP_S,
    WINDOW_S,
    Band,
    Proposal,
)


def scenario_text(proposal: Proposal, name: str, model: str) -> str:
    setting = proposal.setting
    lines = [
        *_comment("A first scenario for this feeder, from screening power flows."),
        f"name: {_quoted(name)}",
        "seed: 0",
        f'time: {{start: "{START}", step_s: {STEP_S}, steps: {proposal.steps}}} # about noon, when PV matters most',
        "",
        *_feeder(proposal, model),
        "",
        *_inverters(proposal),
        "",
        "profiles: # multiples of each load's or inverter's rated kW; {file: data.csv} plays your own",
        *_comment(_why_load(proposal), indent=2),
        "  load: from_feeder" if setting.own_load else f"  load: {{synthetic: homes, scale: {proposal.load_scale:g}}}",
        "  pv: from_feeder # the PVSystems' own shapes" if setting.own_sun else "  pv: {synthetic: clouds}",
        "",
        "prices: {grid: 0.30, feed_in: 0.15} # per kWh",
        "",
        *_limits(proposal),
        "",
        "controller:",
        "  policy: eem_window # or none, volt_var, dem, eem; `eem-cosim compare` runs them side by side",
        "  model: unbalanced",
    ]
    return "\n".join(lines) + "\n"


def need_for_control(proposal: Proposal) -> str:
    """What the screening found, with and without the PV."""
    unlit = f"With no PV the voltages are {_band(proposal.unlit_pu)}."
    if proposal.uncontrolled_pu is None:
        return f"{unlit} With the PV uncontrolled, the power flow does not settle."
    verdict = "beyond the limits" if proposal.needs_control else "so there is little to do but save losses"
    return f"{unlit} With the PV uncontrolled they are {_band(proposal.uncontrolled_pu)}, {verdict}."


def _feeder(proposal: Proposal, model: str) -> list[str]:
    setting = proposal.setting
    if setting.automatic:
        controls = "auto # regulators and switched capacitors act; fixed would hold them"
    elif setting.settling and proposal.is_large:
        controls = "fixed # for a quick first run on a feeder of this size; auto lets regulators and capacitors act"
    elif setting.settling:
        controls = "fixed # in a check of auto, the controls did not settle or the controller missed the limits"
    else:
        controls = "fixed # the model has no regulator or switched capacitor"
    lines = ["feeder:", f"  model: {_quoted(model)}", f"  controls: {controls}"]
    reasons = {
        setting.bases: "The model's voltage bases are missing or wrong. These are its equipment's ratings.",
        setting.settling: "Bring the taps and capacitors to where the noon load would have them.",
    }
    if any(reasons):
        lines.append("  commands:")
    for commands in filter(None, reasons):
        lines += [*_comment(reasons[commands], indent=4), *(f"    - {_quoted(command)}" for command in commands)]
    return lines


def _inverters(proposal: Proposal) -> list[str]:
    total_kw = sum(unit.kw for unit in proposal.inverters)
    share = f"{_figure(total_kw)} kW in all" + (
        f", {total_kw / proposal.load_kw:.0%} of the rated load" if proposal.load_kw else ""
    )
    if proposal.from_feeder:
        return [
            *_comment(f"The model's own PVSystems: {len(proposal.inverters)}, of {share}."),
            "inverters: from_feeder",
        ]
    why = (
        f"The model has no PVSystem to take over, so these are proposed: {share}. They stand at the weakest ends "
        "that can take them, and are sized to take the voltage beyond its limit, but to about "
        f"{LEAST_PV_PER_LOAD:g}-{MOST_PV_PER_LOAD:g} times the rated load. Line and transformer ratings "
        "were not considered."
    )
    return [
        *_comment(why),
        "inverters:",
        *(
            f"  - {{name: {_quoted(unit.name)}, bus: {_quoted(unit.bus)}, kw: {unit.kw:.12g}, overload: {OVERLOAD}}}"
            f" # alone, it lifts its bus by about {unit.kw * proposal.rise_pu_per_kw[unit.bus]:.3f} pu"
            for unit in proposal.inverters
        ),
    ]


def _why_load(proposal: Proposal) -> str:
    if not proposal.load_kw:
        return "The model has no load that draws active power."
    if proposal.setting.own_load:
        return f"The loads are rated {_figure(proposal.load_kw)} kW, and follow the model's own shapes."
    rated = f"The loads are rated {_figure(proposal.load_kw)} kW, and homes draw about half their rating at noon."
    return rated + " It is scaled down, as more leaves the voltage low or unsettled." * (proposal.load_scale < 1)


def _limits(proposal: Proposal) -> list[str]:
    low, high = proposal.average_pu
    why = [need_for_control(proposal), *proposal.faults]
    if low < STANDARD_PU[0] or high > STANDARD_PU[1]:
        why.append(
            "The usual band of {:g}-{:g} pu is widened towards the voltages that no curtailment could avoid.".format(
                *STANDARD_PU
            )
        )
    if high < STANDARD_PU[1]:
        why.append(f"The upper limit is below the usual {STANDARD_PU[1]:g} pu so that the controller has work to do.")
    lines = [
        *_comment(" ".join(why)),
        "limits:",
        f"  average: [{low:g}, {high:g}] # for the RMS voltage of each window",
        "  instant: [{:g}, {:g}] # for each step".format(*proposal.instant_pu),
        f"  window_s: {WINDOW_S}",
        "  buses: all # or a list, in which * and ? are wildcards",
    ]
    excluded = dict.fromkeys(proposal.supply_buses, "the supply, which serves no load and is at or beyond the limits")
    excluded |= dict.fromkeys(proposal.baseless_buses, "no voltage base suits this bus; check its transformer")
    return [
        *lines,
        *["  exclude:"] * bool(excluded),
        *(f"    - {_quoted(bus)} # {why}" for bus, why in excluded.items()),
    ]


def _band(band: Band) -> str:
    return "{:.3f}-{:.3f} pu".format(*band)


def _figure(kw: float) -> str:
    return f"{kw:,.0f}" if kw >= 100 else f"{kw:.3g}"


def _comment(text: str, indent: int = 0) -> list[str]:
    lead = " " * indent + "# "
    return textwrap.wrap(text, 120, initial_indent=lead, subsequent_indent=lead, break_on_hyphens=False)


def _quoted(text: str) -> str:
    return yaml.dump(text, default_style='"', allow_unicode=True, width=math.inf).strip()
