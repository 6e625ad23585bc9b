"""The paper's branch flow model: the exact single-phase equations, and their relaxation to a cone program."""

from typing import TYPE_CHECKING

from eem.models.radial.model import RadialModel
from eem.problem import Relaxation, StepProblem

if TYPE_CHECKING:
    from eem.models.radial.relaxation import RelaxedProgram


class BranchFlowModel(RadialModel):
    exact = True
    _program: "RelaxedProgram | None" = None

    def relaxed(self, step: StepProblem) -> Relaxation | None:
        from eem.models.radial.relaxation import RelaxedProgram  # noqa: PLC0415 (CVXPY takes half a second)

        if self._program is None or not self._program.fits(self._feeder, step):
            self._program = RelaxedProgram(self._feeder, step)
        return self._program.solve(step, self._grid)
