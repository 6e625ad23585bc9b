"""Values in HELICS's own types, with units, for federates that read no frames."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import helics as h
import numpy as np
from numpy.typing import ArrayLike

from cosim.simulation.case import DEVICE_LIMITS, METERED
from cosim.simulation.coupling import Output
from federates.guests.reading import INVALID, subscribe
from federates.transport.frames import Frame, FrameError

if TYPE_CHECKING:
    from feeders.simulator import Solution

FORECAST_FIELDS = ("load_kw", "available_kw", "grid_price", "feed_in_price")
MEASURED_FIELDS = (*METERED, *DEVICE_LIMITS)
NAMES = "grid/names"
_SINGLE = ("grid_price", "feed_in_price", "substation_kw", "substation_kvar")
_UNITS = {"kw": "kW", "kvar": "kvar", "kva": "kVA", "pu": "pu"}  # by the end of a field's name
_SETPOINTS = ("p_set_kw", "q_set_kvar")


def _register(federate: h.HelicsFederate, topic: str, kind: str, unit: str) -> h.HelicsPublication:
    return h.helicsFederateRegisterGlobalTypePublication(federate, topic, kind, unit)


def _publish(handle: h.HelicsPublication, value: Any) -> None:
    if isinstance(value, complex):
        h.helicsPublicationPublishComplex(handle, value.real, value.imag)
    elif isinstance(value, list):
        h.helicsPublicationPublishVector(handle, value)
    else:
        h.helicsPublicationPublishDouble(handle, value)


class Publications:
    """Those of ``helics.publish``."""

    def __init__(self, federate: h.HelicsFederate, outputs: tuple[Output, ...]) -> None:
        self._outputs = [(item, _register(federate, item.settings.topic, item.kind, item.unit)) for item in outputs]

    def publish(self, solution: "Solution") -> None:
        for output, handle in self._outputs:
            _publish(handle, output.read(solution))


class FieldTopics:
    """A frame's fields, each on a topic below the frame's. A vector is slow to send, so only a read one is sent."""

    def __init__(self, federate: h.HelicsFederate, prefix: str, topic: str, names: tuple[str, ...]) -> None:
        self._handles = {
            name: _register(
                federate,
                f"{prefix}{topic}/{name}",
                "double" if name in _SINGLE else "vector",
                _UNITS.get(name.rpartition("_")[2], ""),
            )
            for name in names
        }
        self._names = _register(federate, prefix + NAMES, "string", "") if names == MEASURED_FIELDS else None

    def publish(self, fields: Mapping[str, ArrayLike], note: Mapping[str, Any] | None) -> None:
        for name, handle in self._handles.items():
            if name in fields and h.helicsPublicationGetOption(handle, h.HELICS_HANDLE_OPTION_CONNECTIONS):
                values = np.asarray(fields[name], dtype=np.float64)
                _publish(handle, values.item() if name in _SINGLE else values.tolist())
        if note and self._names:
            h.helicsPublicationPublishString(self._names, json.dumps(note))


class SetpointVectors:
    """An outside controller's setpoints as two vectors. They carry no step number, so each must be new."""

    def __init__(self, federate: h.HelicsFederate, prefix: str) -> None:
        self._handles = {name: subscribe(federate, f"{prefix}controller/{name}") for name in _SETPOINTS}

    def read(self, step: int) -> Frame | None:
        new = {name: handle for name, handle in self._handles.items() if h.helicsInputIsUpdated(handle)}
        return Frame(step, {name: _in_kilo(handle) for name, handle in new.items()}) if new else None


def _in_kilo(handle: h.HelicsInput) -> np.ndarray:
    values, unit = np.array(h.helicsInputGetVector(handle), dtype=np.float64), h.helicsInputGetInjectionUnits(handle)
    if unit.lower() not in ("", "kw", "kvar"):
        raise FrameError(f"setpoints must be in kW and kvar, not in {unit}")
    return np.where(values <= INVALID, np.nan, values)
