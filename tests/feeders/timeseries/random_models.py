"""Seeded small models that mix all that changes over time, and OpenDSS's own time series of them."""

import numpy as np

from feeders.opendss.engine import new_engine

POINTS = 24
BACKBONE = """
new circuit.mixed basekv=12.47 pu=1.02 bus1=src mvasc3=200 mvasc1=200
new linecode.oh nphases=3 r1=0.3 x1=0.45 r0=0.7 x0=1.3 c1=3 c0=1.5 units=km
new line.l1 bus1=src bus2=a linecode=oh length=3 units=km
new transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new line.l2 bus1=r bus2=b linecode=oh length=3 units=km
new line.l3 bus1=b bus2=c linecode=oh length=2 units=km
new xycurve.eff npts=3 xarray=[0.2 0.5 0.8] yarray=[0.88 0.95 0.97]
new xycurve.heat npts=2 xarray=[25 50] yarray=[1 0.88]
new xycurve.vv npts=4 xarray=[0.92 0.99 1.01 1.08] yarray=[0.44 0 0 -0.44]
new growthshape.fast npts=2 year=[1 3] mult=[1.05 1.1]
new load.base bus1=c kv=12.47 kw=600 pf=0.9
"""
WIRINGS = ["bus1={} kv=12.47", "bus1={} kv=12.47 conn=delta", "bus1={}.2 phases=1 kv=7.2"]


def random_model(seed, mode, step_s, *, own_pv):
    """With ``own_pv``, its PVSystems give no Q, so that a policy of none can stand in for them."""
    random, lines = np.random.default_rng(seed), [BACKBONE]
    pick = lambda *choices: choices[random.integers(len(choices))]  # noqa: E731

    def values(low, high):
        walk = np.interp(np.arange(POINTS), np.linspace(0, POINTS, 7), random.uniform(low, high, 7))
        return "[" + " ".join(f"{value:.3f}" for value in walk) + "]"

    def shape(low, high, extra=""):
        hours = f"interval=0 hour=[{' '.join(str((point + 0.5) * step_s / 3600) for point in range(POINTS))}]"
        timing = pick(*[f"sinterval={step_s}"] * 3, hours)
        lines.append(f"new loadshape.s{len(lines)} npts={POINTS} {timing} mult={values(low, high)} {extra}")
        return f"{pick(mode, mode, 'daily')}=s{len(lines) - 1}"

    def place():
        return pick(*WIRINGS).format(pick("a", "b", "c"))

    def add(chance, make):
        if random.random() < chance:
            line = make()
            lines.append(line)

    level = shape(0.3, 1).partition("=")[2]
    lines.append(f"set defaultdaily={level} defaultyearly={level}")
    add(1, lambda: f"new load.main bus1=b kv=12.47 kw=2500 pf=0.92 {mode}={shape(0.1, 1).partition('=')[2]}")
    for name in range(4):
        follows = pick(
            lambda: shape(0.2, 1),
            lambda: shape(0.2, 1, f"qmult={values(-0.5, 1)}"),
            lambda: shape(50, 300, "useactual=yes"),
            lambda: shape(50, 300, f"useactual=yes qmult={values(10, 90)}"),
        )()
        kind = pick("", "model=2", "model=5", "model=6", "model=7", "status=fixed", "status=exempt", "growth=fast")
        rating = pick(f"kw=250 pf=0.9 {follows}", f"{follows} kw=250 kvar=80")
        lines.append(f"new load.l{name} {place()} {rating} {kind} vminpu=0.8 vmaxpu=1.2")
    dispatch = pick("", "", "model=2", "status=fixed", "dispvalue=0.6", "usefuel=yes fuelkwh=400")
    add(0.7, lambda: f"new generator.g {place()} kw=300 pf=0.95 {shape(0, 1)} {dispatch}")
    add(0.4, lambda: f"vsource.source.{shape(0.97, 1.03)}")
    add(0.2, lambda: f"new isource.i bus1=b amps=8 angle=10 {shape(0, 1)}")
    lines.append(f"new tshape.t npts={POINTS} sinterval={step_s} temp={values(10, 60)}")
    for name in range(2):
        nameplate = pick("", "%cutin=40 %cutout=15", "%pmpp=60", "irradiance=0.8 temperature=40")
        curves = pick("", "effcurve=eff", f"effcurve=eff p-tcurve=heat t{pick(mode, 'daily')}=t")
        follows, pf = shape(0, 1.1), 1 if own_pv else pick(1, 0.95)
        lines.append(f"new pvsystem.p{name} {place()} pmpp=500 kva=560 pf={pf} {nameplate} {curves} {follows}")
    battery = f"new storage.s {place()} kwrated=400 kva=450 kwhrated={step_s / 2} %stored=60"
    add(
        0.8,
        pick(
            lambda: f"{battery} dispmode=follow {shape(-1, 1)}",
            lambda: f"{battery} chargetrigger=0.4 dischargetrigger=0.6 {shape(0, 1)}",
            lambda: f"{battery} state=discharging",
            lambda: f"{battery} dispmode=loadlevel chargetrigger=0.45 dischargetrigger=0.6",
            lambda: (
                f"{battery}\nnew storagecontroller.s element=line.l1 monphase=avg modedischarge=peakshave "
                "kwtarget=2200 modecharge=peakshavelow kwtargetlow=1500"
            ),
        ),
    )
    if not own_pv:
        control = pick(
            "invcontrol.i mode=voltvar vvc_curve1=vv deltaq_factor=0.4 derlist=[pvsystem.p0 pvsystem.p1]",
            "expcontrol.e pvsystemlist=[p0] slope=10 deltaq_factor=0.3",
        )
        add(0.7, lambda: f"new {control}")
    lines.append(f"new regcontrol.reg transformer=reg winding=2 vreg=121 band=1 ptratio=60 delay={pick(3, 5)}")
    on_h, off_h = (step_s * point / 3600 for point in (6.5, 15.5))
    switching = pick("type=kvar on=700 off=100", f"type=time on={on_h} off={off_h}")
    lines.append("new capacitor.c bus1=b kv=12.47 kvar=450 states=[0]")
    lines.append(f"new capcontrol.c capacitor=c element=line.l2 {switching} delay=4 delayoff=2 deadtime=3")
    lines.append(f"set voltagebases=[12.47] maxcontroliter=200\ncalcvoltagebases\nset loadmult={pick(1, 0.8)}")
    lines.append(f"{pick('', '', 'set year=4')}\nset mode={mode}")
    return "\n".join(lines) + "\n"


def time_series(master, mode, step_s, steps, *, delays=False):
    """For each step: the voltages by node, the taps, and the energy stored. With ``delays``, the first step settles."""
    dss = new_engine()
    dss(f'compile "{master}"')
    dss(f"set mode={mode} stepsize={step_s} number=1 controlmode=static tolerance=1e-7 maxiterations=100")
    for _ in range(steps):
        dss.Solution.Solve()
        assert dss.Solution.Converged()
        v_pu = dict(zip(dss.Circuit.AllNodeNames(), dss.Circuit.AllBusMagPu(), strict=True))
        taps = [1 + 0.00625 * control.TapNumber() for control in dss.RegControls]
        yield v_pu, taps, [float(dss.Properties.Value("kwhstored")) for _ in dss.Storages]
        if delays:
            dss("set controlmode=time")
