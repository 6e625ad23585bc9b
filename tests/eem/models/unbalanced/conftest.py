from types import SimpleNamespace

import numpy as np
import pytest

from cosim.scenario.loading import load_scenario
from cosim.simulation.grid_loop import GridLoop
from cosim.simulation.policy_choice import build_model
from cosim.simulation.prepare import prepare
from eem.devices.device import Command
from eem.dispatch.assembly import dispatcher
from eem.dispatch.step import narrowed_v2, step_problem
from eem.policies.base import Conditions

# A loop, a regulator, a delta secondary, a centre-tapped service, a generator, and every load model.
AWKWARD = """
new circuit.awkward basekv=12.47 pu=1.01 bus1=src mvasc3=300 mvasc1=280
new transformer.reg phases=3 buses=[src a] conns=[wye wye] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5 %loadloss=0.1
new regcontrol.reg transformer=reg winding=2 vreg=121 band=2 ptratio=60 ctprim=200 r=2 x=3
new linecode.oh nphases=3 r1=0.5 x1=0.6 r0=1.1 x0=1.7 c1=9 c0=4 units=km
new line.ab bus1=a bus2=b linecode=oh length=3 units=km
new line.bc bus1=b bus2=c linecode=oh length=4 units=km
new line.cd bus1=c bus2=d linecode=oh length=3 units=km
new line.bd bus1=b bus2=d linecode=oh length=12 units=km
new transformer.dd phases=3 buses=[c plant] conns=[delta delta] kvs=[12.47 0.48] kvas=[900 900] xhl=4
new transformer.ct phases=1 windings=3 buses=[d.2 home.1.0 home.0.2] kvs=[7.2 0.12 0.12] kvas=[100 100 100]
~ xhl=2 xht=2 xlt=1.4 %rs=[0.6 1.2 1.2] %noloadloss=0.2 %imag=0.5
new capacitor.bank bus1=d kv=12.47 kvar=300
new capcontrol.bank capacitor=bank element=line.cd terminal=2 type=voltage ptratio=60 on=116 off=125
new load.m1 bus1=b kv=12.47 kw=500 kvar=200 model=1 vmaxpu=1.0
new load.m2 bus1=c.1 phases=1 kv=7.2 kw=200 kvar=90 model=2
new load.m3 bus1=c.2.3 phases=1 conn=delta kv=12.47 kw=150 kvar=70 model=3
new load.m4 bus1=d.3 phases=1 kv=7.2 kw=180 kvar=80 model=4 cvrwatts=0.8 cvrvars=3 vminpu=0.8 vmaxpu=1.2
new load.m5 bus1=plant conn=delta kv=0.48 kw=300 kvar=150 model=5
new load.m8 bus1=d.1 phases=1 kv=7.2 kw=120 kvar=50 model=8 zipv=[0.3 0.3 0.4 0.5 0.2 0.3 0.5]
new load.low bus1=d kv=14 kw=100 kvar=30 model=1
new load.home bus1=home.1.2 phases=2 kv=0.208 kw=30 kvar=8
new generator.mill bus1=b.1 phases=1 kv=7.2 kw=100 kvar=20
set voltagebases=[12.47 0.48 0.208]
calcvoltagebases
"""


class Rig:
    """The controller's model beside the OpenDSS plant."""

    def __init__(self, scenario, **overrides):
        self.case = case = prepare(load_scenario(scenario, overrides))
        self.setup = case.setup(case.fleet())
        self.model = build_model(case, self.setup)
        self.grid = GridLoop(case)
        self.plant = self.grid.simulator
        self.policy = dispatcher(self.setup, self.model, Conditions(), as_in_the_paper=True)

    def problem(self, step=0):
        band = narrowed_v2(self.setup, self.model, self.setup.average_pu)
        return step_problem(self.setup, self.case.inputs.at(step), band, self.setup.inverters.kva)

    def solve(self, step=0):
        """As ``dem`` does."""
        decision = self.policy.decide(self.case.inputs.at(step), None)
        found = decision.dispatch
        return SimpleNamespace(p_kw=found.p_kw, q_kvar=found.q_kvar, v2=found.point.v2, status=decision.status)

    def apply(self, p_kw, q_kvar, step=0):
        return vars(self.grid.step(self.case.inputs.at(step), Command(np.array(p_kw), np.array(q_kvar))))

    def observe(self, result):
        self.model.observe(self.case.metered(result))


@pytest.fixture
def rig():
    return Rig


@pytest.fixture
def awkward(tmp_path):
    (tmp_path / "awkward.dss").write_text(AWKWARD)
    return {
        "feeder": {"model": str(tmp_path / "awkward.dss")},
        "inverters": [
            {"name": "wye", "bus": "d", "kw": 3000},
            {"name": "single", "bus": "c.1", "kw": 700},
            {"name": "delta", "bus": "plant", "kw": 600},
            {"name": "service", "bus": "home.1.2", "kw": 70},
        ],
        "profiles": {"load": 0.6, "pv": 0.95},
        "limits": {"average": [0.97, 1.03], "instant": [0.96, 1.04]},
        "controller": {"policy": "dem"},
    }
