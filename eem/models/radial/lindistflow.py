"""The paper's linear model: losses are priced, but do not enter the flows or the voltages."""

import cvxpy as cp
import numpy as np

from eem.models.radial.feeder import RadialFeeder
from eem.models.radial.model import RadialModel, breaks_limits, dispatch
from eem.models.radial.program import RadialProgram
from eem.problem import Dispatch, StepProblem
from eem.types import Ints, Status


class LinDistFlowModel(RadialModel):
    exact = False

    def _state_programs(self, feeder: RadialFeeder, site: Ints) -> None:
        self._program = program = RadialProgram(feeder, site)
        weight = feeder.metered_r_pu * feeder.typical_mva**2
        losses = weight @ (cp.square(program.flow_p) + cp.square(program.flow_q))
        program.state(
            current2=np.zeros(feeder.size),
            loss_cost=program.demand_price * losses,
            constraints=[],
            limit_v2=np.ones(feeder.size),
        )

    def solve(self, problem: StepProblem) -> Dispatch:
        self._program.set_step(problem, self._grid)
        setpoints = self._program.solve_or_least_violation()
        flow = self.linearise(problem.load_kw, setpoints.p_kw, setpoints.q_kvar)
        return dispatch(setpoints, flow, Status.INFEASIBLE if breaks_limits(problem, flow) else Status.OPTIMAL)
