"""The local problem for a large fleet, by a primal-dual interior-point method (Mehrotra's) that uses its structure.

Inverters are coupled only through a few dense rows: voltage limits and directions of loss curvature. So each Newton
system is 2 x 2 blocks plus one small dense matrix, which BLAS forms far faster than a sparse solver can.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from eem.solvers.local import GROUP_VIOLATION_PRICE, WORST_VIOLATION_PRICE, LocalProblem, LocalSolution
from eem.types import KW_PER_MW, Floats, SolverError

_MAX_ITERATIONS = 100  # Mehrotra's method needs a few dozen; past this, Clarabel takes over
_GAP = 1e-7  # of the fleet's whole output, as Clarabel is asked for
_RESIDUAL = 1e-6  # of a rating: a watt in a megawatt
_ROOM = 1e-6  # an interior for bounds that meet, no wider than the residual
_ROW_SCALE = 100.0  # brings squared voltages, which move by hundredths, to the size of the other rows
_HARD_PRICE = 10 * WORST_VIOLATION_PRICE  # so that a hard limit gives way after any soft one
# In radians from a phasor: close together where its answer is likely, and all round so that no answer runs off.
_FIRST_TANGENTS = np.array([0.0, -0.04, 0.04, -0.15, 0.15, -0.5, 0.5, -1.3, 1.3, -2.4, 2.4])
_CUT_TOLERANCE = 4e-4  # under half the tolerance of a current limit
_MAX_CUT_ROUNDS = 12  # each quarters the error
_LINE_SCALE = 0.1  # a current moves about ten times as far as a squared voltage


@dataclass(frozen=True)
class _Program:
    """Over v = (p, q, y) with y >= 0, where p and q are per unit of each rating and y are surpluses and violations:

    minimise   cost . v + v' (diag(curvature) + directions' directions) v / 2 + kink_price . max(0, p - kink)
    such that  lower <= (p, q) <= upper,  p^2 + q^2 <= 1,  rows v <= room
    """

    cost: Floats
    curvature: Floats
    directions: Floats
    kink: Floats  # a row for the tariff's, and one for each of the step's own
    kink_price: Floats
    lower: Floats
    upper: Floats
    rows: Floats
    room: Floats
    most_room: Floats  # with all the margin given up


def solve_with_interior_point(local: LocalProblem) -> LocalSolution | None:
    """None where the limits cannot be met. Each limited phasor's circle is cut down to, one tangent after another."""
    limits, lines = len(local.row_room), np.arange(len(local.line_current))
    turns = np.exp(1j * (np.angle(local.line_current)[:, None] + _FIRST_TANGENTS)).ravel()
    lines = lines.repeat(len(_FIRST_TANGENTS))
    for _ in range(_MAX_CUT_ROUNDS):
        groups = local.row_group
        cut = replace(
            local,
            row_slopes=np.vstack(
                [local.row_slopes, _LINE_SCALE * (turns.conj()[:, None] * local.line_slopes[lines]).real]
            ),
            row_room=np.append(local.row_room, _LINE_SCALE * (1 - (turns.conj() * local.line_current[lines]).real)),
            row_group=None if groups is None else np.append(groups, np.full(len(lines), groups.max(initial=-1) + 1)),
            row_margin=None if local.row_margin is None else np.pad(local.row_margin, (0, len(lines))),
        )
        if (found := _solve_rows(cut)) is None:
            return None
        phasors = local.line_current + local.line_slopes @ (found.x - local.point)
        allowed = (turns.conj() * phasors[lines]).real.max(initial=1.0)
        if not len(broken := np.flatnonzero(np.abs(phasors) > allowed + _CUT_TOLERANCE)):
            return replace(found, row_multiplier=found.row_multiplier[:limits])
        lines, turns = np.append(lines, broken), np.append(turns, np.exp(1j * np.angle(phasors[broken])))
    raise SolverError("the tangents of the current limits did not settle")


def _solve_rows(local: LocalProblem) -> LocalSolution | None:
    count, rows = len(local.step.site), len(local.row_room)
    weight = count / local.step.fleet_value
    rating = np.tile(local.step.s_max_kva, 2) / KW_PER_MW
    found = _minimise(_scaled_program(local, rating, weight), count, local.row_group is not None)
    if found is None or (local.row_group is None and found[0][-1] > 1e-6 * _ROW_SCALE):
        return None
    v, row_dual, disc_dual = found
    return LocalSolution(
        x=v[: 2 * count] * rating,
        row_multiplier=row_dual[:rows] * _ROW_SCALE / weight,
        s2_multiplier=disc_dual / (2 * weight * rating[:count] ** 2),
        margin_lost=0.0 if local.row_margin is None else v[2 * count],
    )


def _scaled_program(local: LocalProblem, rating: Floats, weight: float) -> _Program:
    step, count, limits = local.step, len(local.step.site), len(local.row_room)
    site_load, site_rating = step.site_load_kw / KW_PER_MW, np.bincount(step.site, rating[:count])
    alone = (np.bincount(step.site) == 1)[step.site]
    shared = np.unique(step.site[~alone]) if step.prices.surplus else step.site[:0]
    # Hard limits get one violation too, at a price that no dispatch is worth, so that there is always an interior.
    groups = 0 if local.row_group is None else local.row_group.max(initial=-1) + 1
    first_group = 2 * count + len(shared)
    rows = np.zeros((limits + len(shared) + groups, first_group + groups + 1))
    rows[:limits, : 2 * count] = _ROW_SCALE * local.row_slopes * rating
    rows[np.arange(limits), -1 if local.row_group is None else first_group + local.row_group] = -1
    rows[limits : limits + len(shared), :count] = (
        (shared[:, None] == step.site) * rating[:count] / site_rating[step.site]
    )
    rows[np.arange(limits, len(rows)), np.arange(2 * count, first_group + groups)] = [-1] * len(shared) + [1] * groups
    rows[len(rows) - groups :, -1] = -1
    room = _ROW_SCALE * (local.row_room + local.row_slopes @ local.point)
    room = np.concatenate([room, (site_load / site_rating)[shared], np.zeros(groups)])

    linear = local.linear_cost()
    prices = [GROUP_VIOLATION_PRICE] * groups + [_HARD_PRICE if local.row_group is None else WORST_VIOLATION_PRICE]
    surplus_price = weight * step.prices.surplus
    lower, upper = local.unit_bounds
    extra = rows.shape[1] - 2 * count
    kink, kink_price = site_load[None, step.site] / rating[:count], (alone * surplus_price * rating[:count])[None]
    if costs := step.output_costs:
        kink = np.vstack([kink, costs.kink_kw / step.s_max_kva])
        kink_price = np.vstack([kink_price, weight * costs.kink_price * rating[:count]])
    program = _Program(
        cost=np.concatenate(
            [weight * linear * rating, surplus_price * site_rating[shared], np.array(prices) * count / _ROW_SCALE]
        ),
        curvature=np.pad(weight * local.diagonal * rating**2, (0, extra)),
        directions=np.pad(np.sqrt(weight) * local.directions * rating, ((0, 0), (0, extra))),
        kink=np.clip(kink, -1, 2),
        kink_price=np.maximum(kink_price, 1e-6),
        lower=lower - _ROOM,
        upper=upper + _ROOM,
        rows=rows,
        room=room,
        most_room=room,
    )
    return program if local.row_margin is None else _with_margin(program, local.row_margin, weight * step.margin_price)


def _with_margin(program: _Program, margin: Floats, price: float) -> _Program:
    """The share of the margin that is given up becomes the first of y."""
    first = len(program.lower)
    relief = np.pad(_ROW_SCALE * margin, (0, len(program.room) - len(margin)))
    rows = np.insert(program.rows, first, -relief, axis=1)
    return replace(
        program,
        cost=np.insert(program.cost, first, price),
        curvature=np.insert(program.curvature, first, 0.0),
        directions=np.insert(program.directions, first, 0.0, axis=1),
        rows=np.vstack([rows, np.arange(rows.shape[1]) == first]),
        room=np.append(program.room, 1.0),
        most_room=np.append(program.room + relief, 1.0),
    )


def _proves_infeasible(program: _Program, row_dual: Floats, n: int) -> bool:
    """Whether no inverter can make this weighted sum of the voltage limits hold (Farkas)."""
    weights = row_dual * (program.rows[:, -1] != 0)
    slope = (weights @ program.rows)[: 2 * n]
    within_bounds = np.minimum(slope * program.lower, slope * program.upper).reshape(2, n).sum(axis=0)
    return bool(np.maximum(within_bounds, -np.hypot(slope[:n], slope[n:])).sum() > weights @ program.most_room)


def _minimise(program: _Program, n: int, expect_violation: bool) -> tuple[Floats, Floats, Floats] | None:
    """Gives v, and the multipliers of the rows and of (p^2 + q^2 - 1) / 2 <= 0. t stands for max(0, p - kink)."""
    size, dense = len(program.cost), np.vstack([program.rows, program.directions])
    lower, rows = np.pad(program.lower, (0, size - 2 * n)), len(program.rows)
    kinks = program.kink.size
    ends = np.cumsum([0, size, 2 * n, n, kinks, kinks, rows]).tolist()
    low, high, disc, t_low, t_kink, row = (slice(first, last) for first, last in pairwise(ends))
    p, q, x, y = slice(0, n), slice(n, 2 * n), slice(0, 2 * n), slice(2 * n, size)

    def at_kinks(values: Floats) -> Floats:
        return values if kinks == n else np.tile(values, kinks // n)

    def by_inverter(values: Floats) -> Floats:
        return values if kinks == n else values.reshape(-1, n).sum(axis=0)

    kink, kink_price = program.kink.ravel(), program.kink_price.ravel()

    def constraints(v: Floats, t: Floats, along: Floats) -> Floats:
        own = [lower - v, v[x] - program.upper, (v[p] ** 2 + v[q] ** 2 - 1) / 2, -t, at_kinks(v[p]) - t - kink]
        return np.concatenate([*own, along[:rows] - program.room])

    v = np.pad((program.lower + program.upper) / 2, (0, size - 2 * n))
    t = np.maximum(at_kinks(v[p]) - kink, 0) + 0.3
    if expect_violation:
        # Start beyond the worst violation, and with multipliers of the size of its price.
        v[y] = max((program.rows @ v - program.room).max(initial=0.0), 0) + 1
        v[-1] *= 2
    slack = np.maximum(-constraints(v, t, dense @ v), 0.3)
    dual = program.cost[-1] * v[-1] / len(slack) / slack if expect_violation else np.ones(len(slack))
    if not expect_violation:
        dual[y] = np.maximum(program.cost[y], 1)
        slack[y] = v[y] = 1 / dual[y]
    for _ in range(_MAX_ITERATIONS):
        along = dense @ v
        values = constraints(v, t, along)
        primal_residual = values + slack
        gradient = program.cost + program.curvature * v + np.concatenate([dual[row], along[rows:]]) @ dense - dual[low]
        gradient[x] += dual[high] + (v[x].reshape(2, n) * dual[disc]).ravel()
        gradient[p] += by_inverter(dual[t_kink])
        t_gradient = kink_price - dual[t_low] - dual[t_kink]
        gap = slack @ dual
        dual_error = np.abs(gradient / (1 + np.abs(program.cost))).max() / (1 + dual[row].max(initial=0.0))
        if (
            gap < _GAP * n * (1 + abs(program.cost @ v) / n)
            and max(np.abs(primal_residual).max(), dual_error) < _RESIDUAL
        ):
            return v, dual[row], dual[disc]
        if not expect_violation and _proves_infeasible(program, dual[row], n):
            return None

        # Each inverter's block, with t eliminated, as its Cholesky factor [[l_p, 0], [l_qp, l_q]].
        w = dual / slack
        t_pivot = w[t_low] + w[t_kink]
        diagonal = program.curvature + w[low]
        diagonal[x] += w[high] + np.concatenate([dual[disc], dual[disc]])
        diagonal[p] += by_inverter(w[t_low] * w[t_kink] / t_pivot)
        h_pp = diagonal[p] + w[disc] * v[p] ** 2
        skew = w[disc] * v[p] * v[q] / h_pp
        diagonal[q] += w[disc] * v[q] ** 2 * diagonal[p] / h_pp
        diagonal[p] = h_pp
        inverse_root = 1 / np.sqrt(diagonal)
        scaled = dense * inverse_root
        scaled[:, q] -= dense[:, p] * (skew * inverse_root[q])
        schur = dsyrk(1.0, scaled.T, trans=1)
        softness = np.concatenate([1 / w[row], np.ones(len(dense) - rows)])
        np.fill_diagonal(schur, schur.diagonal() * (1 + 1e-14) + softness)
        factor, failed = dpotrf(schur, overwrite_a=True, clean=False)
        if failed:
            break

        target = np.zeros(len(slack))
        for corrector in (False, True):
            pull = target / slack - dual + w * primal_residual
            t_right = pull[t_low] + pull[t_kink] - t_gradient
            right = pull[low] - gradient
            right[x] -= pull[high] + (v[x].reshape(2, n) * pull[disc]).ravel()
            right[p] += by_inverter(w[t_kink] * t_right / t_pivot - pull[t_kink])
            right[q] -= skew * right[p]
            right *= inverse_root
            mismatch = scaled @ right
            mismatch[:rows] += pull[row] / w[row]
            multiplier = dpotrs(factor, mismatch)[0]
            dv = (right - multiplier @ scaled) * inverse_root
            dv[p] -= skew * dv[q]
            dp = at_kinks(dv[p])
            dt = (t_right + w[t_kink] * dp) / t_pivot
            change = np.concatenate(
                [-dv, dv[x], v[p] * dv[p] + v[q] * dv[q], -dt, dp - dt, (multiplier[:rows] - pull[row]) / w[row]]
            )
            d_slack, d_dual = -primal_residual - change, pull + w * change
            length = 1 / max(1.0, (-d_slack / slack).max() / 0.995, (-d_dual / dual).max() / 0.995)
            if not corrector:
                shrink = (slack + length * d_slack) @ (dual + length * d_dual) / gap
                target = shrink**2 * gap / len(slack) - length * d_slack * d_dual
                primal_residual[disc] += length**2 * (dv[p] ** 2 + dv[q] ** 2) / 2
        v, t, slack, dual = v + length * dv, t + length * dt, slack + length * d_slack, dual + length * d_dual
    raise SolverError("the interior-point method did not converge")
