"""One step's problem, solved on a grid model with no policy around it."""

from types import SimpleNamespace

import numpy as np

from eem.dispatch.problem import Problem
from eem.dispatch.stage import Stage
from eem.dispatch.terms.loading import Loading
from eem.dispatch.terms.voltages import VoltageLimits


def solve(model, step):
    stage = Stage(model, step, np.append(step.p_max_kw, 0 * step.p_max_kw))
    loading = [Loading(model.outputs)] * (model.outputs.real.stop > model.outputs.real.start)
    settled = Problem(model, [stage], [*loading, VoltageLimits(model, (0, 2))]).solve(np.zeros(0))
    p_kw, q_kvar = stage.x_kw.reshape(2, -1)
    point = stage.point
    excess = np.maximum(point.v2 - step.v2_max, step.v2_min - point.v2).max()
    return SimpleNamespace(
        p_kw=p_kw,
        q_kvar=q_kvar,
        v2=point.v2,
        substation_kw=point.substation_kw,
        losses_kw=point.losses_kw,
        settled=settled,
        keeps_limits=settled and excess < 2e-4,
    )
