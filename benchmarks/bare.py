"""The yardstick: set every load, solve, read every voltage, with OpenDSSDirect.py and nothing else.

    python benchmarks/bare.py MASTER.dss LOADS.npy fixed|auto usual|lean

The usual loop sets each load's kW and kvar by its name. The lean one walks the loads and sets kW alone.
"""

import json
import sys
import time

import numpy as np
import opendssdirect as dss


def main(master: str, loads_file: str, controls: str, style: str) -> None:
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{master}"')
    dss.Text.Command(
        f"set maxiterations=100 maxcontroliter=100 controlmode={'static' if controls == 'auto' else 'off'}"
    )
    loads, step_ms = dss.Loads, []
    names, kvar_per_kw = zip(*((load.Name(), load.kvar() / load.kW()) for load in loads), strict=True)
    for row in np.load(loads_file).tolist():
        began = time.perf_counter()
        if style == "usual":
            for name, kw, ratio in zip(names, row, kvar_per_kw, strict=True):
                loads.Name(name)
                loads.kW(kw)
                loads.kvar(kw * ratio)
        else:
            loads.First()
            for kw in row:
                loads.kW(kw)
                loads.Next()
        dss.Solution.Solve()
        dss.Circuit.AllBusMagPu()
        step_ms.append(1000 * (time.perf_counter() - began))
    print(json.dumps(step_ms))


if __name__ == "__main__":
    main(*sys.argv[1:])
