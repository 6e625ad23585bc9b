"""A short hash that is equal on two hosts, and in two releases, only for the same scenario on the same files."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from cosim.scenario.schema import Scenario
from cosim.scenario.sources import SOURCE_KEYS

_SOURCE = (
    "synthetic mean relative_std cover correlation file columns time_column where scale normalize step_s start date "
    "day_first timezone file_timezone decimal sheet max_gap_s"
)
# The keys of format 1, under the key of their section. Never add to it: a later key counts only where it is not at its
# default, so that a run which an earlier release began can be resumed.
_FIRST_KEYS = {
    "": "name seed time feeder inverters profiles prices limits controller channel hil",
    "time": "start step_s steps speed",
    "feeder": "controls commands",
    "inverters": "name bus kw kva overload",
    "profiles": "load pv",
    "prices": "grid feed_in",
    **dict.fromkeys(("load", "pv", "grid", "feed_in"), _SOURCE),
    "limits": "average instant window_s buses exclude unbalance_percent line_loading_percent "
    "transformer_loading_percent line_amps",
    "controller": "policy model step_size forecast forecast_std feedback curves options",
    "curves": "volt_var volt_watt",
    "channel": "voltage_noise_pu power_noise delay_steps loss",
    "hil": "devices instruments on_fault fault_steps watchdog_s",
    "devices": "inverter address unit serial profile overrides safe max_p_pct max_q_pct p_ramp_pct_per_s "
    "q_ramp_pct_per_s revert_s allow_no_revert_timer q_command_sign q_measurement_sign tolerance_pct timeout_s "
    "emulator",
    "overrides": "control_model q_mode enable write_function trust_readback min_interval_s settle_s request_gap_s "
    "rated_kw rated_kvar",
    "safe": "p_pct q_pct",
    "emulator": "kind dump kw kva kvar lag_s gain revert_timers faults",
    "faults": "kind at_s for_s delay_s",
    "instruments": "inverter address quantity command scale minimum maximum safe release_commands identity confirm "
    "timeout_s",
}


def fingerprint(scenario: Scenario, hashes: Mapping[str, str]) -> str:
    """Files count by their content, as their paths differ from host to host."""
    local: dict[str, Any] = {"run": True, "feeder": {"model"}, "helics": {"broker", "core", "port"}}
    settings = scenario.model_dump(mode="json", exclude=local)
    _drop_later_defaults(scenario, settings, "")
    for section, name in (key.split(".") for key in hashes if key in SOURCE_KEYS):
        del settings[section][name]["file"]
    for device in settings["hil"]["devices"]:
        del device["emulator"]["dump"]
    return hashlib.sha256(json.dumps([settings, hashes], sort_keys=True).encode()).hexdigest()[:16]


def _drop_later_defaults(value: Any, dumped: Any, section: str) -> None:
    if isinstance(value, tuple):
        for item, dumped_item in zip(value, dumped, strict=True):
            _drop_later_defaults(item, dumped_item, section)
    elif isinstance(value, BaseModel) and isinstance(dumped, dict):
        first = _FIRST_KEYS.get(section, "").split()
        for key, field in type(value).model_fields.items():
            own = getattr(value, key)
            if key not in first and own == field.get_default(call_default_factory=True, validated_data=vars(value)):
                dumped.pop(key, None)
            elif key in dumped:
                _drop_later_defaults(own, dumped[key], key)
