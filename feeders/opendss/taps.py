"""A regulated winding, on a Transformer or an AutoTrans. The engine has an interface only for the first."""

from typing import Any

from feeders.opendss.properties import number


def select_winding(dss: Any, name: str, winding: int, is_auto: bool) -> None:
    if is_auto:
        dss.Circuit.SetActiveElement(f"autotrans.{name}")
        dss.Properties.Value("wdg", str(winding))
    else:
        dss.Transformers.Name(name)
        dss.Transformers.Wdg(winding)


def read_tap(dss: Any, name: str, winding: int, is_auto: bool) -> float:
    select_winding(dss, name, winding, is_auto)
    return number(dss, "tap") if is_auto else dss.Transformers.Tap()


def set_tap(dss: Any, name: str, winding: int, is_auto: bool, tap: float) -> None:
    select_winding(dss, name, winding, is_auto)
    if is_auto:
        dss.Properties.Value("tap", repr(float(tap)))
    else:
        dss.Transformers.Tap(float(tap))
