"""A short hash that is equal on two hosts only if they run the same scenario on the same files."""

import hashlib
import json
from collections.abc import Mapping

from cosim.scenario.schema import Scenario
from cosim.scenario.sources import SOURCE_KEYS


def fingerprint(scenario: Scenario, hashes: Mapping[str, str]) -> str:
    """Files count by their content, as their paths differ from host to host."""
    settings = scenario.model_dump(mode="json", exclude={"run": True, "feeder": {"model"}})
    for section, name in (key.split(".") for key in hashes if key in SOURCE_KEYS):
        del settings[section][name]["file"]
    for device in settings["hil"]["devices"]:
        del device["emulator"]["dump"]
    return hashlib.sha256(json.dumps([settings, hashes], sort_keys=True).encode()).hexdigest()[:16]
