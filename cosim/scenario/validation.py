"""From plain data to a scenario: every problem in users' words, and stand-ins so that checking can go on."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, get_args

from pydantic import BaseModel, ValidationError

from cosim.scenario.errors import Problem
from cosim.scenario.hil import EMULATED
from cosim.scenario.schema import Scenario
from cosim.scenario.sources import SOURCE_KEYS
from cosim.scenario.yaml_text import Location, key_of
from feeders.names import closest, listing, suggestion

_EXAMPLES = {
    "feeder": "feeder: {model: ieee123}",
    "model": "model: ieee123, or the path of an OpenDSS master file",
    "inverters": 'inverters: [{name: pv1, bus: "19", kw: 500}], or inverters: from_feeder',
    "file": "file: PATH, or synthetic: KIND for a profile",
    "name": "name: pv1",
    "bus": 'bus: "19"',
    "kw": "kw: 500",
}
_WANTED = {
    "model_type": "keys and values, such as {key: value}",
    "dict_type": "keys and values, such as {key: value}",
    "tuple_type": "a list, such as [a, b]",
    "string_type": "text",
    "path_type": "the path of a file",
    "float_parsing": "a number, with a decimal point and no unit",
    "float_type": "a number",
    "int_parsing": "a whole number",
    "int_type": "a whole number",
    "int_from_float": "a whole number",
    "bool_parsing": "true or false",
}
_MAX_ROUNDS = 12
NO_FEEDER = "<none>"  # Stands in for a model, so that the other sections can still be checked together.


@dataclass(frozen=True)
class _Fault:
    location: Location
    message: str
    meant_key: str | None = None


def validate(data: dict[str, Any]) -> tuple[Scenario | None, list[Problem]]:
    """Validate, mend ``data`` in place and try again, until a scenario comes out or nothing can be mended."""
    problems: list[Problem] = []
    mended: set[Location] = set()
    for _ in range(_MAX_ROUNDS):
        try:
            scenario = Scenario.model_validate(data)
        except ValidationError as error:
            faults = _faults(error, data)
        else:
            scenario._guessed = frozenset(map(key_of, mended))
            return scenario, problems
        problems += [Problem(key_of(f.location), f.message) for f in faults if not _follows(f.location, mended)]
        replaced: set[Location] = set()
        for fault in faults:
            if not any(fault.location[:depth] in replaced for depth in range(len(fault.location))):
                replaced.add(_mend(data, fault))
        mended |= replaced
    return None, problems


def _follows(location: Location, mended: set[Location]) -> bool:
    """Whether a fault may be the work of an earlier mend."""
    above = any(location[:depth] in mended for depth in range(len(location) + 1))
    return above or any(done[: len(location)] == location for done in mended)


def _faults(error: ValidationError, data: dict[str, Any]) -> list[_Fault]:
    by_location: dict[Location, list[Mapping[str, Any]]] = {}
    for detail in error.errors(include_url=False):
        if detail["type"] != "default_factory_not_called":
            by_location.setdefault(_locate(detail, data), []).append(detail)
    faults = [_explain(location, details, data) for location, details in by_location.items()]
    misspelt = {(*fault.location[:-1], fault.meant_key) for fault in faults if fault.meant_key}
    misspelt |= {(*location[:-1], "file") for location in misspelt if location[-1] == "synthetic"}
    # A union also complains of the forms that the user did not choose, above the true fault.
    parents = {fault.location[:depth] for fault in faults for depth in range(len(fault.location))}
    return [fault for fault in faults if fault.location not in misspelt and fault.location not in parents]


def _locate(detail: Mapping[str, Any], data: Any) -> Location:
    """An error's location without the names that pydantic gives to the members of a union."""
    location = []
    for part in detail["loc"]:
        if _has(data, part):
            location.append(part)
            data = data[part]
    if detail["type"] == "missing" and isinstance(data, dict):
        location.append(detail["loc"][-1])
    return tuple(location)


def _has(data: Any, part: str | int) -> bool:
    if isinstance(data, dict):
        return part in data
    return isinstance(data, list) and isinstance(part, int) and part < len(data)


def _at(data: Any, location: Location) -> Any:
    for part in location:
        data = data[part] if _has(data, part) else None
    return data


def _explain(location: Location, details: list[Mapping[str, Any]], data: dict[str, Any]) -> _Fault:
    first = details[0]
    if first["type"] == "extra_forbidden":
        siblings, key = _at(data, location[:-1]), str(location[-1])
        known = _known_keys(location[:-1], siblings)
        if ":" in key:
            return _Fault(location, "unknown key; put a space after the colon", closest(key.split(":")[0], known))
        unused = [name for name in known if name not in siblings]
        meant = closest(key, unused)
        fix = suggestion(key, unused) if meant else f"remove it, or use one of {listing(known, 16)}"
        return _Fault(location, f"unknown key; {fix}", meant)
    if first["type"] == "missing":
        example = _EXAMPLES.get(str(location[-1]))
        return _Fault(location, "this is required; add " + (example or "it"))
    for detail in details:
        if detail["type"] == "value_error":
            return _Fault(location, str(detail["ctx"]["error"]))
    given = first["input"]
    shown = repr(given) if len(repr(given)) <= 60 else repr(given)[:57] + "..."
    wanted = " or ".join(dict.fromkeys(map(_wanted, details)))
    return _Fault(location, ("this has no value" if given is None else f"{shown} is not valid") + f"; {wanted}")


def _wanted(detail: Mapping[str, Any]) -> str:
    if detail["type"] in _WANTED:
        return f"give {_WANTED[detail['type']]}"
    message = detail["msg"].replace("Input should be", "make it")
    return message[0].lower() + message[1:]


def _sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _sections_in(argument)


def _known_keys(location: Location, given: dict[str, Any]) -> list[str]:
    sections: list[type[BaseModel]] = [Scenario]
    for part in location:
        fields = [section.model_fields[str(part)] for section in sections if part in section.model_fields]
        sections = [inner for field in fields for inner in _sections_in(field.annotation)] or sections
    if key_of(location) in SOURCE_KEYS:
        if "synthetic" not in given:
            return [*sections[0].model_fields, *([] if "file" in given else ["synthetic"])]
        sections = [section for section in sections if section.__name__.lower() == given["synthetic"]] or sections
    return list(sections[0].model_fields)


def _mend(data: dict[str, Any], fault: _Fault) -> Location:
    """Put a stand-in where the fault is, and say what it covers."""
    location = fault.location
    if key_of(location[:2]) in SOURCE_KEYS:
        data[str(location[0])][location[1]] = 0.0  # Half a source would only raise false alarms about its file.
        return location[:2]
    parent = _at(data, location[:-1])
    if fault.meant_key and isinstance(parent, dict):
        parent[fault.meant_key] = parent.pop(location[-1])
        return (*location[:-1], fault.meant_key)
    if location == ("feeder",) or location == ("feeder", "model"):
        data["feeder"] = (parent if len(location) == 2 else {}) | {"model": NO_FEEDER}
        return location
    if location[:1] == ("inverters",):
        return _mend_inverter(data, location)
    if location[:2] == ("hil", "devices") and location[3:] == ("address",):
        parent["address"] = EMULATED
        return location
    # Take away the nearest key that is there. Lists go whole, so that no index shifts.
    while location and not (isinstance(location[-1], str) and _has(_at(data, location[:-1]), location[-1])):
        location = location[:-1]
    if location:
        del _at(data, location[:-1])[location[-1]]
    return location or fault.location


def _mend_inverter(data: dict[str, Any], location: Location) -> Location:
    """Keep each inverter in its place, so that later problems name the right index."""
    inverters = data.get("inverters")
    if len(location) == 1 or not inverters:
        data["inverters"] = []
        return ("inverters",)
    index = int(location[1])
    buses = (item.get("bus") for item in inverters if isinstance(item, dict) and item is not inverters[index])
    stand_ins = {
        "name": f"inverter_{index}",
        "bus": next((bus for bus in buses if type(bus) in (str, int) and re.fullmatch(r"[\w.-]+", str(bus))), None),
        "kw": 1.0,
    }
    if stand_ins["bus"] is None and location[2:3] in ((), ("bus",)):
        return _mend_inverter(data, ("inverters",))
    if len(location) == 2:
        inverters[index] = stand_ins
    elif location[2] in stand_ins:
        inverters[index][location[2]] = stand_ins[str(location[2])]
    else:
        inverters[index].pop(location[2], None)
    return location[:3]
