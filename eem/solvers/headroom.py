"""Share the room that voltage limits leave among groups of inverters that may get more sun than forecast."""

from dataclasses import dataclass

import numpy as np

from eem.solvers.backends.cone_program import ConeProgram
from eem.types import Floats

# Rises of the sun, as shares of the rating. Each slice is three times the last, and half as likely to be needed.
_SLICE_EDGES = np.array([0.0, 0.01, 0.04, 0.13, 0.4, np.inf])
_SLICE_PROBABILITIES = 0.5 ** np.arange(1, len(_SLICE_EDGES))
_BEYOND_EXPERIENCE = 0.02  # the weight of a rise not seen lately: above 0, so that spare room is still handed out
_TOLERANCE = 1e-4  # in squared voltage, as the dispatch itself keeps its limits


@dataclass(frozen=True)
class Claims:
    """Grant each group a rise, such that  granted @ pushes - relief * (the least rise granted) <= room."""

    pushes: Floats  # of each group's rated power on each limit, where that is towards it
    relief: Floats  # what a rise of all groups together is sure to take off that
    room: Floats
    wanted: Floats
    likely: Floats
    rating_mw: Floats


def share_room(claims: Claims) -> tuple[Floats, Floats]:
    """The rises that are expected to give most power, and the MW that a unit more of each limit's room would add."""
    pushes, wanted, total_mw = claims.pushes, claims.wanted, claims.rating_mw.sum()
    widths = np.diff(np.minimum(_SLICE_EDGES, wanted[:, None]))
    group, part = np.nonzero(widths > 0)
    widths, room, claiming = widths[group, part], claims.room + _TOLERANCE, np.unique(group)
    seen = np.clip((claims.likely[group] - _SLICE_EDGES[part]) / widths, _BEYOND_EXPERIENCE, 1)
    gains = _SLICE_PROBABILITIES[part] * seen * widths * claims.rating_mw[group] / total_mw
    granted, shadow_price, rows = wanted, np.zeros_like(room), np.zeros(0, dtype=np.intp)
    while len(claiming):
        used_room = granted @ pushes - claims.relief * granted[claiming].min()
        broken = np.setdiff1d(np.flatnonzero(used_room > room + _TOLERANCE), rows)
        if not len(broken):
            break
        # For each group, the broken limit that it alone would reach first.
        rows = np.union1d(rows, broken[(pushes[:, broken] / room[broken]).argmax(axis=1)])
        program = ConeProgram()
        used, least = program.variables(-gains), program.variables(np.zeros(1))
        program.p.add(used, used, 0.0)
        program.a.add(program.at_most(np.zeros(len(used) + 1)), np.append(used, least), -1.0)
        program.a.add(program.at_most(np.ones(len(used))), used, 1.0)
        above_least = program.at_most(np.zeros(len(claiming)))
        program.a.add(above_least, least.repeat(len(claiming)), 1.0)
        program.a.add(above_least[np.searchsorted(claiming, group)], used, -widths)
        limits = program.at_most(room[rows])
        program.a.add_block(limits, used, pushes[:, rows][group].T * widths)
        program.a.add_block(limits, least, -claims.relief[rows])
        solution = program.solve(1e-6)
        if solution is None:
            return np.zeros_like(wanted), shadow_price
        granted = np.bincount(group, widths * np.clip(solution.primal[used], 0, 1), len(wanted)).astype(np.float64)
        shadow_price[rows] = solution.dual[limits] * total_mw
    return granted, shadow_price
