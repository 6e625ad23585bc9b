"""What every release has written to ``summary.json`` and ``layout.json``, so that a damaged one is named as such."""

from collections.abc import Mapping
from pathlib import Path
from types import NoneType
from typing import Any

from cosim.errors import RunFolderError

Keys = dict[type | tuple[type, ...], str]  # names by their type. Never add one: older folders lack it

OPEN_SUMMARY: Keys = {
    str: "name policy started fingerprint status",
    (str, NoneType): "model cause",
    int: "steps_planned",
    bool: "tables_written",
    list: "resumed_at_steps notes module_folders unreleased",
    dict: "versions input_hashes",
}
CLOSED_SUMMARY: Keys = {
    int: "steps steps_out windows windows_out windows_overloaded infeasible_steps fallback_steps inexact_steps "
    "unconverged_steps unsettled_steps tap_moves capacitor_moves overruns",
    (int, float): "cost available_kwh curtailed_kwh losses_kwh",
    (int, float, NoneType): "model_cost v_min_pu v_max_pu relaxation_gap_max step_ms_median pacing_error_ms_p99",
    list: "devices",
    dict: "device_steps",
}
LAYOUT_KEYS: Keys = {
    list: "voltages inverters loads regulators branches capacitor_steps devices average_pu instant_pu",
    dict: "capacitors coordinates",
    str: "source_bus",
    bool: "takes_over_pv",
    (int, float): "start_s step_s window_steps",
}


def require(keys: Keys, content: Mapping[str, Any], path: Path) -> None:
    """Raises RunFolderError."""
    for kind, names in keys.items():
        for name in names.split():
            if not isinstance(content, dict) or name not in content:
                raise RunFolderError(f"{path} is damaged: it has no {name}")
            if not isinstance(content[name], kind):
                raise RunFolderError(f"{path} is damaged: its {name} cannot be {content[name]!r:.40}")
