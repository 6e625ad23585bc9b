"""The HELICS time at which each of our federates acts in each step.

Step k begins at (k + 1) * step_s, and the federates act in it one slot after another. So a setpoint acts in the step it
was computed for, and a measurement returns one step later. The step before the first is a handshake, in which the
bridge and the grid tell the inverters' limits.

A warm-up must not shift the guests' clocks, and needs their values for step 0. So all its steps are packed into a part
of the player's slot in step 0.

HELICS iterates only among federates that are at one and the same time. So with ``helics.iterate`` all slots are
earlier, and the grid's is the step's own time, where the guests are.
"""

from dataclasses import dataclass

from cosim.supervision.job import SLOTS, Job, slot_s

# In slots. The player is half a slot late, so that it sees what a guest publishes at the very time that a step begins.
_PLAYER_LATE = 0.5
_WARM_UP_SPAN = 0.4


@dataclass(frozen=True)
class Timetable:
    step_s: float
    warm_up_steps: int
    has_inputs: bool
    iterates: bool

    @classmethod
    def of(cls, job: Job) -> "Timetable":
        time, helics = job.case.scenario.time, job.case.scenario.helics
        return cls(time.step_s, time.warm_up_steps, bool(helics.subscribe), helics.iterate is not None)

    def before_rounds_s(self, step: int) -> float:
        """When the iterating grid has the step's setpoints, but still holds the guests back."""
        return self.time_s("grid", step) - slot_s(self.step_s) / 2

    def after_rounds_s(self, step: int) -> float:
        """What the grid asks for while it iterates. Step -1 stands for time 0."""
        return (step + 1) * self.step_s + slot_s(self.step_s)

    def time_s(self, role: str, step: int) -> float:
        slot = SLOTS[role] or _PLAYER_LATE * self.has_inputs
        if step < -self.warm_up_steps:
            return slot * slot_s(self.step_s)
        if self.warm_up_steps and (step < 0 or (step, role) == (0, "player")):
            steps_done = step + self.warm_up_steps + SLOTS[role] / len(SLOTS)
            slot = _PLAYER_LATE + _WARM_UP_SPAN * steps_done / self.warm_up_steps
        return (max(step, 0) + 1) * self.step_s + (slot - SLOTS["grid"] * self.iterates) * slot_s(self.step_s)
