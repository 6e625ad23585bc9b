"""The yardstick: set every load, solve, read every voltage, with OpenDSSDirect.py and nothing else.

python benchmarks/bare.py MASTER.dss LOADS.npy fixed|auto
"""

import json
import sys
import time

import numpy as np
import opendssdirect as dss


def main(master: str, loads_file: str, controls: str) -> None:
    dss.Basic.AllowChangeDir(False)
    dss.Text.Command(f'redirect "{master}"')
    dss.Text.Command(
        f"set maxiterations=100 maxcontroliter=100 controlmode={'static' if controls == 'auto' else 'off'}"
    )
    loads, step_ms = dss.Loads, []
    for row in np.load(loads_file).tolist():
        began = time.perf_counter()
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
