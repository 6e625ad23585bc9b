"""The engine's one-element setters and whole-circuit readings, without the wrappers that cost more than they do."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def set_powers(
    dss: Any, kind: Literal["Loads", "Generators"], numbers: Sequence[int], kw: Floats, kvar: Floats
) -> None:
    """One by one, by each element's number in its class."""
    api = dss._api_util
    select, set_kw, set_kvar = (getattr(api.lib_unpatched, f"ctx_{kind}_Set_{name}") for name in ("idx", "kW", "kvar"))
    context = api.ctx
    for place, active, reactive in zip(numbers, kw.tolist(), kvar.tolist(), strict=True):
        select(context, place)
        set_kw(context, active)  # first, as it rescales kvar
        set_kvar(context, reactive)
    api._check_for_error()


def read_array(dss: Any, interface: str, name: str, *arguments: object) -> Floats:
    """What ``dss.<interface>.<name>(*arguments)`` gives as a list."""
    api = dss._api_util
    api._check_for_error(getattr(api.lib_unpatched, f"ctx_{interface}_Get_{name}_GR")(api.ctx, *arguments))
    return api.get_float64_gr_array()
