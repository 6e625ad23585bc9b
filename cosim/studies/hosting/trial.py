"""One size's run, judged: whether it passes, and if not, the limit that it broke, where and when."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cosim.errors import RunFolderError
from cosim.postprocessing import VALIDATION
from cosim.results.folder import read_json
from cosim.results.result import Result, load
from cosim.studies.study_run import Ending, StudyRun
from cosim.studies.sun_lost import losses_kw
from cosim.validation.outcome import TITLES, clock
from cosim.validation.violations import Peak

CURTAILMENT, RUN = "curtailment", "run"
# In the order in which they are named. The controller's rules come last, as they give way because of the feeder's.
# Any other check that fails casts doubt on the record itself, and so shows no limit.
_OF_THE_FEEDER = (
    *("outages", "window_voltage", "instant_voltage", "standard", "run_voltage", "unbalance", "line_loading"),
    *("transformer_loading", "line_amps", "convergence", CURTAILMENT),
)
RULES = ("instant_overload", "window_overload", "feed_in", "solver")
_LIMITS = (*_OF_THE_FEEDER, *RULES)
_WORTH_A_NOTE = {  # of a size that passes
    *((name, "warning") for name in ("line_loading", "transformer_loading", "trips", "switches", "standard")),
    ("outages", "warning"),
    *((name, "failed") for name in RULES),
    ("standard", "not_checked"),
}


@dataclass(frozen=True)
class Breach:
    limit: str  # a check's name, or CURTAILMENT, or RUN for a run that did not complete
    detail: str
    where: str = ""
    when: str = ""

    @property
    def is_limit(self) -> bool:
        return self.limit in _LIMITS

    def __str__(self) -> str:
        title = TITLES.get(self.limit, "The run failed" if self.limit == RUN else "Curtailment")
        node = "node " * bool(self.where and (self.limit.endswith("voltage") or self.limit == "standard"))
        found = ", ".join(filter(None, (node + self.where, self.when)))
        return f"{title} at {found}" if found else title


@dataclass(frozen=True)
class Trial:
    kw: float
    study_run: StudyRun
    ending: Ending
    breaches: tuple[Breach, ...]  # the one to name comes first
    curtailed_share: float | None = None  # None without sun
    warnings: tuple[str, ...] = ()

    @property
    def passed(self) -> bool:
        return not self.breaches

    @property
    def breaks_feeder(self) -> bool:
        return any(breach.limit in _OF_THE_FEEDER for breach in self.breaches)

    @property
    def verdict(self) -> str:
        return "passes" if self.passed else f"fails: {self.breaches[0]}"


def judged(kw: float, study_run: StudyRun, ending: Ending, most_curtailed: float, waived: Collection[str]) -> Trial:
    if not ending.complete:
        return Trial(kw, study_run, ending, (Breach(RUN, ending.cause or ending.status),))
    try:
        result, checks = load(study_run.folder), read_json(study_run.folder / VALIDATION)["checks"]
        share, where, when = _curtailment(result)
    except RunFolderError as error:
        cause = f"{error}; delete {study_run.folder} to have it run again"
        return judged(kw, study_run, Ending("failed", cause), most_curtailed, waived)
    breaches = [_breach(check) for check in checks if check["status"] == "failed" and check["name"] not in waived]
    # An outage that a switch control makes is planned, and is there at any size.
    if any(not event.startswith("Swtcontrol.") for event in result.summary.get("switch_events", ())):
        breaches += [
            Breach("outages", check["message"], next(iter(first["customers"] + first["voltages"]), ""), first["start"])
            for check in checks
            for first in check["figures"].get("outages", ())[:1]
        ]
    if share is not None and share > most_curtailed:
        detail = (
            f"{share:.2%} of the energy is lost, against {100 * most_curtailed:g}%: most by {where}, fastest at {when}."
        )
        breaches.append(Breach(CURTAILMENT, detail, where, when))
    breaches.sort(key=lambda breach: _LIMITS.index(breach.limit) if breach.is_limit else len(_LIMITS))
    warnings = [
        f"{TITLES[check['name']]}: {check['message']}"
        for check in checks
        if (check["name"], check["status"]) in _WORTH_A_NOTE
    ]
    return Trial(kw, study_run, ending, tuple(breaches), share, tuple(warnings))


def _breach(check: Mapping[str, Any]) -> Breach:
    worst = next(iter(check["findings"]), {"where": "", "time": check["figures"].get("first_time", "")})
    return Breach(check["name"], check["message"], worst["where"], worst["time"])


def _curtailment(result: Result) -> tuple[float | None, str, str]:
    """The share that is lost, the inverter that loses most, and when the fleet does.

    Trips count, or a fleet could pass by tripping. Sun beyond an inverter's kVA does not: any feeder clips it.
    """
    units = result.layout["inverters"]
    kva = np.array([unit["kva"] for unit in units])
    usable, lost, peak = 0.0, np.zeros(len(units)), Peak()
    for steps, available_kw, lost_kw in losses_kw(result):
        clipped_kw = np.maximum(available_kw - kva, 0)
        withheld_kw = np.maximum(lost_kw - clipped_kw, 0)
        usable += float(np.sum(available_kw - clipped_kw, where=np.isfinite(lost_kw)))
        lost += np.nansum(withheld_kw, axis=0)
        peak.add(steps, withheld_kw.sum(axis=1, keepdims=True))
    share = float(lost.sum()) / usable if usable else None
    return share, units[lost.argmax()]["name"], clock(result.layout, peak.step)
