"""Set and read many OpenDSS loads in one call. One by one, that costs more than the power flow."""

from collections import Counter
from collections.abc import Sequence
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from feeders.layout import Load

_SET = 0
_KEEP_ADMITTANCE = 2  # the engine's AvoidFullRecalc flag, which is what its one-load setters do


def load_names(dss: Any) -> list[str]:
    """In the engine's order. Under AllowDuplicates, the second load of a name is ``name#2``."""
    seen: Counter[str] = Counter()
    names = []
    for name in map(str.lower, dss.Loads.AllNames() if dss.Loads.Count() else ()):
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return names


class Batch:
    """OpenDSSDirect.py does not wrap its engine's batch functions, so this calls them through its bindings."""

    def __init__(self, dss: Any, names: Sequence[str]) -> None:
        self._dss = dss
        self._api = api = dss._api_util
        self._lib = api.lib_unpatched
        self._count = len(names)
        numbers = {name: number for number, name in enumerate(load_names(dss), start=1)}
        load_class = self._lib.ctx_DSS_SetActiveClass(api.ctx, b"Load")
        self._handles = api.ffi.new(
            "void*[]", [self._lib.Obj_GetHandleByIdx(api.ctx, load_class, numbers[name.lower()]) for name in names]
        )

    def set_power(self, kw: NDArray[np.float64], kvar: NDArray[np.float64]) -> None:
        # One NaN would leave every later solution NaN too.
        if not len(kw) == len(kvar) == self._count or not isfinite(np.dot(kw, kvar)):
            raise ValueError("load powers must be finite, one for each load")
        # kW first: setting it rescales kvar.
        for name, values in ((b"kW", kw), (b"kvar", kvar)) if self._count else ():
            buffer = self._api.ffi.from_buffer("double[]", np.ascontiguousarray(values, dtype=np.float64))
            self._lib.Batch_Float64ArrayS(self._handles, self._count, name, _SET, buffer, _KEEP_ADMITTANCE)

    def drawn_kva(self) -> NDArray[np.complex128]:
        """What each load takes at its terminal in the present solution."""
        if not self._count:
            return np.zeros(0, dtype=np.complex128)
        values = self._api.get_float64_array(self._lib.Alt_CEBatch_Get_TotalPowers, self._handles, self._count)
        return np.asarray(values).view(np.complex128)


class LoadBatch(Batch):
    """A feeder's own loads."""

    def __init__(self, dss: Any, loads: Sequence[Load]) -> None:
        super().__init__(dss, [load.name for load in loads])
        self._kvar_per_kw = np.array([load.kvar_per_kw for load in loads])
        self._constant_kvar = np.array([load.constant_kvar for load in loads])
        self._powers = np.zeros((2, len(loads)))
        self._is_connected: NDArray[np.bool_] | None = None

    def set_kw(self, kw: NDArray[np.float64], kvar: NDArray[np.float64] | None = None) -> None:
        """A load keeps its power factor unless ``kvar`` has a number for it."""
        following = kw * self._kvar_per_kw + self._constant_kvar
        self._powers[0] = kw
        self._powers[1] = following if kvar is None else np.where(np.isnan(kvar), following, kvar)
        self.set_power(*self._drawn())

    def disconnect(self, is_open: NDArray[np.bool_]) -> None:
        """From now on these loads draw nothing. The engine alone would go on feeding one whose terminal is open."""
        if is_open.any() or self._is_connected is not None:
            self._is_connected = ~is_open
            self.set_power(*self._drawn())

    def _drawn(self) -> NDArray[np.float64]:
        return self._powers if self._is_connected is None else self._powers * self._is_connected
