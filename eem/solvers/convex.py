"""Solve a convex subproblem by the quickest backend that succeeds. None means that its limits cannot be met."""

from contextlib import suppress
from math import isfinite

from eem.solvers.backends.interior_point import solve_with_interior_point
from eem.solvers.backends.with_clarabel import plan_with_clarabel, solve_with_clarabel
from eem.solvers.backends.with_daqp import plan_with_daqp, solve_with_daqp
from eem.solvers.local import LocalPlan, LocalProblem, LocalSolution, PlanSolution
from eem.types import SolverError

_DENSE_FLEET = 120  # about where the interior-point method overtakes DAQP
_LARGE_FLEET = 30  # and Clarabel; and DAQP too where limits are broken, which takes it ten times the pivots
_DENSE_PLAN = 100  # inverters x steps; about where Clarabel, which uses a plan's sparsity, overtakes DAQP


def solve_local(local: LocalProblem) -> LocalSolution | None:
    _check_finite(local)
    if len(local.step.site) <= (_DENSE_FLEET if local.row_group is None else _LARGE_FLEET):
        with suppress(SolverError):
            return solve_with_daqp(local)
    if len(local.step.site) >= _LARGE_FLEET:
        with suppress(SolverError):
            return solve_with_interior_point(local)
    with suppress(SolverError):
        return solve_with_clarabel(local)
    from eem.solvers.backends.with_cvxpy import solve_with_cvxpy

    return solve_with_cvxpy(local)


def solve_plan(plan: LocalPlan) -> PlanSolution | None:
    for local in plan.steps:
        _check_finite(local)
    if len(plan.steps) * len(plan.steps[0].step.site) <= _DENSE_PLAN:
        with suppress(SolverError):
            return plan_with_daqp(plan)
    return plan_with_clarabel(plan)


def _check_finite(local: LocalProblem) -> None:
    if not isfinite(local.row_slopes.dot(local.slope).dot(local.row_room) + local.slope.dot(local.slope)):
        raise SolverError("the problem's data are not finite")
