"""``helics.iterate``: settle the source's voltage with a guest, within a step.

With S(V) the feeder's load at a source voltage V, and G(S) the guest's voltage under that load, each round is

    V[n + 1] = G(S(V[n]))

until |V[n + 1] - V[n]| <= tolerance_pu. The step is recorded at V[n]. Regulators, capacitors and protection are held
until that is first met, so that none acts on a voltage that never existed. The rounds then go on with them free.

HELICS 3.6 hands a federate one round's values at a time, and hangs on any that are left over when no new one comes.
The guest's values queue up whenever it goes round with other feeders meanwhile, so a feeder forces a round for each.
The guest cannot be expected to, so no two loads may queue up. It reaches a step's time only after every feeder. A
feeder publishes only once the guest is there, and again only when the guest's log shows that it has read the last load.
"""

from collections.abc import Callable
from dataclasses import replace
from math import nan
from typing import NamedTuple

import numpy as np

from cosim.results.signals import GridResult
from cosim.scenario.helics import Iteration
from cosim.simulation.case import Case
from cosim.simulation.grid_loop import GridLoop, SolvedStep
from eem.devices.device import Command
from eem.types import Floats
from federates.guests.values import GuestValues
from federates.transport.link import Link

_BEFORE_THE_RUN = -1  # its time is 0, and as in a warm-up it leaves no trace in the devices
_SAME_LOAD = 1e-6  # of the throughput: what the power flow's own tolerance leaves


class _Settled(NamedTuple):
    solved: SolvedStep
    rounds: int
    gap_pu: float  # NaN if the guest had no round with the last load
    is_settled: bool


class Boundary:
    def __init__(self, case: Case, settings: Iteration, link: Link, values: GuestValues) -> None:
        self._case = case
        self._settings = settings
        self._link = link
        self._values = values
        self._source = [item.settings.target for item in case.coupling.inputs].index("source_pu")
        self._load_kva = complex(nan)  # as last published in this step
        self._times_published = 0
        self._used = np.zeros(0)  # the subscriptions' values in the latest solution

    def settle_before_the_run(self, note: Callable[[str], None]) -> None:
        """On step 0's load and uncontrolled PV. The feeder and the controller's model are built at that voltage."""
        kva = self._case.fleet().kva
        if not self._settle(GridLoop(self._case), _BEFORE_THE_RUN, Command(kva, 0 * kva), None).is_settled:
            note(
                "The source's voltage did not settle at HELICS time 0. So the first taps and the controller's first "
                "dispatch went by the latest value before step 0, or its default, or else 1 pu."
            )

    def step(self, loop: GridLoop, step: int, command: Command, readings: Floats | None) -> GridResult:
        solved, rounds, gap_pu, is_settled = self._settle(loop, step, command, readings)
        self._values.read(step)  # which fails the run if a value was only assumed, or its publisher has gone
        result = loop.end_step(solved)
        return replace(result, boundary_rounds=rounds, boundary_gap_pu=gap_pu, boundary_settled=float(is_settled))

    def _settle(self, loop: GridLoop, step: int, command: Command, readings: Floats | None) -> _Settled:
        played = self._case.inputs.at(step)
        assumed = self._case.coupling.assumed(played)
        self._link.advance_to_rounds(step)
        with self._link.waiting(step):
            # A guest that has a load of an earlier time to read is not granted this one before we ask to go on.
            if self._values.publishers.has_read_all(self._source, self._times_published):
                self._values.publishers.await_arrival(self._source, self._time_s(step))
        self._values.receive(step)
        self._load_kva = complex(nan)

        def solve(values: Floats, is_trial: bool) -> SolvedStep:
            solved = loop.solve(self._case.coupling.apply(played, values), command, readings, is_trial=is_trial)
            self._publish(solved)
            return solved

        is_trial = True
        for rounds in range(1, self._settings.max_rounds + 1):
            is_last = rounds == self._settings.max_rounds
            is_trial &= not is_last
            if rounds == 1 or self._has_moved():
                self._used = self._values.latest(assumed)
            solved = solve(self._used, is_trial)
            # Other feeders may move the voltage again, so a step is over only when HELICS lets the time go on.
            while is_open := self._link.iterate(step, is_forced=self._values.are_queued):
                self._values.receive(step)
                is_latest = not self._values.are_queued and self._is_answered(step)
                if not is_last and is_latest and (is_trial or self._has_moved()):
                    break
            if not is_open:
                break
            is_trial &= self._has_moved()
        if is_trial:  # the guest has gone on, with nothing more to say
            self._used = self._values.latest(assumed)
            solved = solve(self._used, False)
        if not self._is_answered(step):
            return _Settled(solved, rounds, nan, False)
        gap_pu = abs(self._values.latest(self._used) - self._used)[self._source]
        return _Settled(solved, rounds, gap_pu, not self._has_moved())

    def _time_s(self, step: int) -> float:
        return (step + 1) * self._case.step_s

    def _is_answered(self, step: int) -> bool:
        """Whether the guest has had a round with our latest load, at this step's time."""
        return self._values.publishers.has_read(self._source, self._times_published, self._time_s(step))

    def _has_moved(self) -> bool:
        """The source by more than the tolerance, or any other subscription by more than that share of its value."""
        scale = np.abs(self._used)
        scale[self._source] = 1.0
        change = np.abs(self._values.latest(self._used) - self._used)
        return bool(np.any(change > self._settings.tolerance_pu * scale))

    def _publish(self, solved: SolvedStep) -> None:
        """Unless the guest has this load already, as when the controls were set free and did not move."""
        load_kva = complex(solved.solution.substation_kw, solved.solution.substation_kvar)
        if not abs(load_kva - self._load_kva) <= _SAME_LOAD * (abs(load_kva) + np.abs(solved.actual.load_kw).sum()):
            self._link.publications.publish(solved.solution)
            self._load_kva = load_kva
            self._times_published += 1
