"""Each fuse, relay, recloser or switch control that moved, in words."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from cosim.results.journal import JournalReader
from cosim.scenario.clock import Clock

_MOST = 100  # the elements table has them all


def switch_events(journal: JournalReader, layout: Mapping[str, Any]) -> list[str]:
    on_terminal = defaultdict(list)
    for switch in layout.get("switches", ()):
        on_terminal[switch["element"], switch["terminal"]].append(switch)
    switches = [each[0] for each in on_terminal.values()]
    names = [" or ".join(switch["control"] for switch in each).capitalize() for each in on_terminal.values()]
    events: list[str] = []
    column = {name: place for place, name in enumerate(layout.get("element_columns", ()))}
    columns = [column[f"{switch['control']}.open"] for switch in switches]
    last = np.array([[switch["open_at_start"] for switch in switches]])
    for rows in journal.chunks() if switches else ():
        states = np.vstack([last, rows["elements"][:, columns]]).astype(int)
        for row, place in np.argwhere(np.diff(states, axis=0))[: _MOST - len(events)]:
            (before, after), switch = states[row : row + 2, place].tolist(), switches[place]
            moved = (before ^ after) & (after if after & ~before else before)
            phases = ", ".join(str(bit + 1) for bit in range(moved.bit_length()) if moved >> bit & 1)
            events.append(
                f"{names[place]} {'opened' if after & ~before else 'closed'} {switch['element']} "
                f"(conductor {phases}) at {Clock.of(layout).text(int(rows['count'][row]) - 1)}."
            )
        last = states[-1:]
    return events
