import pytest

HEAD = """
new circuit.test basekv=12.47 pu=1.0 bus1=src mvasc3=500 mvasc1=500
new linecode.wire nphases=3 r1=0.4 x1=0.35 r0=0.9 x0=1.2 c1=3 c0=1.5 units=km
new line.a bus1=src bus2=a linecode=wire length=3
new line.b bus1=a bus2=b linecode=wire length=6
new line.c bus1=a bus2=c linecode=wire length=9
"""
LOADS = """
new load.b bus1=b kv=12.47 kw=900 pf=0.95
new load.c1 bus1=c.1 phases=1 kv=7.2 kw=300 pf=0.9
new load.c23 bus1=c.2.3 phases=1 conn=delta kv=12.47 kw=400 pf=0.9 model=2
"""
BASES = "set voltagebases=[12.47 0.48]\ncalcvoltagebases\n"
PV = "new pvsystem.roof bus1=c kv=12.47 pmpp=3000 kva=3300 irradiance=1\n"
NEUTRAL = "rmatrix=[.3|.05 .3|.05 .05 .3|.05 .05 .05 .4] xmatrix=[.7|.6 .7|.6 .6 .7|.6 .6 .6 .7]"
FOUR_WIRE = f"""
set defaultbasefrequency=50
new circuit.lv basekv=11 bus1=mv
new transformer.t buses=[mv lv.1.2.3.4] conns=[delta wye] kvs=[11 0.4] kvas=[250 250] xhl=4
new reactor.earth phases=1 bus1=lv.4 bus2=lv.0 r=2 x=0
new linecode.cable nphases=4 {NEUTRAL} cmatrix=[0|0 0|0 0 0|0 0 0 0] units=km
new line.a bus1=lv.1.2.3.4 bus2=a.1.2.3.4 linecode=cable length=0.2
new line.b bus1=a.1.2.3.4 bus2=b.1.2.3.4 linecode=cable length=0.3
new load.a1 bus1=a.1.4 phases=1 kv=0.23 kw=20 pf=0.95
new load.b2 bus1=b.2.4 phases=1 kv=0.23 kw=8 pf=0.95
new load.b bus1=b.1.2.3.4 kv=0.4 kw=30 pf=0.95
"""
FOUR_WIRE_BASES = "set voltagebases=[11 0.4]\ncalcvoltagebases\n"

MODELS = {
    "radial": HEAD + LOADS + BASES,
    "meshed": HEAD + LOADS + "new line.tie bus1=b bus2=c linecode=wire length=4\n" + BASES,
    "two_sources": HEAD + LOADS + "new vsource.back bus1=b basekv=12.47 angle=-1 mvasc3=20 mvasc1=20\n" + BASES,
    "four_wire": FOUR_WIRE + FOUR_WIRE_BASES,
    "four_wire_pv": FOUR_WIRE
    + "new pvsystem.one bus1=b.1.4 phases=1 kv=0.23 pmpp=30 kva=33\n"
    + "new pvsystem.three bus1=a.1.2.3.4 kv=0.4 pmpp=60 kva=60\n"
    + FOUR_WIRE_BASES,
    "single_phase": """
new circuit.swer phases=1 basekv=12.7 bus1=src.1 r1=1 x1=3 r0=1 x0=3
new line.a phases=1 bus1=src.1 bus2=a.1 rmatrix=[2] xmatrix=[1] cmatrix=[8] length=20 units=km
new line.b phases=1 bus1=a.1 bus2=b.1 rmatrix=[2] xmatrix=[1] cmatrix=[8] length=25 units=km
new load.a phases=1 bus1=a.1 kv=12.7 kw=60 pf=0.9
new load.b phases=1 bus1=b.1 kv=12.7 kw=40 pf=0.9
set voltagebases=[22]
calcvoltagebases
""",
    "islands": HEAD
    + LOADS
    + PV
    + """
new line.switch bus1=b bus2=d switch=yes
new line.e bus1=d bus2=e linecode=wire length=1
new load.e bus1=e kv=12.47 kw=100
new pvsystem.cut_off bus1=e kv=12.47 pmpp=100 kva=100
new line.adrift bus1=x bus2=y linecode=wire length=1
new line.retired bus1=c bus2=z linecode=wire length=1 enabled=no
open line.switch 1
"""
    + BASES,
    "open_phase": HEAD
    + LOADS
    + """
new line.fuse bus1=b bus2=d linecode=wire length=1
new load.d bus1=d kv=12.47 kw=90
open line.fuse 1 2
"""
    + BASES,
    "generators": HEAD
    + LOADS
    + """
new generator.hydro bus1=b kv=12.47 kw=400 pf=0.95
new generator.diesel bus1=c.1 phases=1 kv=7.2 kw=50 kvar=20 model=2
new storage.battery bus1=c kv=12.47 kwrated=300 kva=300 kwhrated=1000 %stored=50 state=charging
"""
    + BASES,
    "voltage_holding_generator": HEAD
    + LOADS
    + "new generator.gas bus1=b kv=12.47 kw=500 model=3 vpu=1.0 maxkvar=900 minkvar=-900\n"
    + BASES,
    "motor_and_current_source": HEAD
    + LOADS
    + "new indmach012.pump bus1=b kv=12.47 kw=300 kva=400\nnew isource.ripple bus1=c amps=5 angle=20\n"
    + BASES,
    "stepped_capacitor": HEAD
    + LOADS
    + """
new capacitor.bank bus1=c kv=12.47 numsteps=3 kvar=[150 300 450] states=[1 0 0]
new capcontrol.bank capacitor=bank element=line.c terminal=2 type=voltage ptratio=60 onsetting=119.5 offsetting=124
new capacitor.delta bus1=b kv=12.47 kvar=200 conn=delta
"""
    + BASES,
    "regulated": HEAD
    + LOADS
    + """
new transformer.reg buses=[c r] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=60
new line.far bus1=r bus2=far linecode=wire length=5
new load.far bus1=far kv=12.47 kw=700 pf=0.9
"""
    + BASES,
    "inv_control": HEAD
    + LOADS
    + PV
    + "new xycurve.vv npts=2 xarray=[0.9 1.1] yarray=[1 -1]\nnew invcontrol.vv mode=voltvar vvc_curve1=vv\n"
    + BASES,
    "no_loads": HEAD + BASES,
    "source_only": "new circuit.bare basekv=12.47 bus1=src\n" + BASES,
    "zero_kw_loads": HEAD
    + "new load.b bus1=b kv=12.47 kw=0 kvar=200\nnew load.c bus1=c kv=12.47 kw=0 kvar=0\n"
    + "new load.export bus1=a kv=12.47 kw=-50 kvar=10\n"
    + BASES,
    "no_bases": FOUR_WIRE,
    "wrong_bases": FOUR_WIRE + "calcvoltagebases\n",
    "one_base_missing": HEAD
    + "new transformer.t buses=[b lv] kvs=[12.47 0.433] kvas=[300 300]\nnew load.lv bus1=lv kv=0.4 kw=20\n"
    + "new transformer.u buses=[c mill] kvs=[12.47 4.16] kvas=[300 300]\nnew load.mill bus1=mill kv=4.16 kw=20\n"
    + "set voltagebases=[12.47 0.4]\ncalcvoltagebases\n",
    "far_too_high": HEAD + LOADS + "vsource.source.pu=1.13\n" + BASES,
    "weak_spur_of_a_city": HEAD
    + "new line.trunk bus1=src bus2=city r1=0.01 x1=0.02 length=1\nnew load.city bus1=city kv=12.47 kw=51000 pf=1\n"
    + "new line.spur bus1=c bus2=hut linecode=wire length=400\n"
    + BASES,
    "own_shapes": HEAD
    + LOADS
    + PV
    + "new loadshape.day npts=2 interval=12 mult=[0.3 0.6]\nload.b.daily=day\npvsystem.roof.daily=day\n"
    + BASES,
    "heavy": HEAD + "new load.c bus1=c kv=12.47 kw=9000 pf=0.9\n" + BASES,
    "diverging": HEAD + "new load.c bus1=c kv=12.47 kw=900000 pf=0.9 vminpu=0 vlowpu=0\n" + BASES,
    "odd_names": (HEAD + LOADS + BASES)
    .replace("bus2=b ", "bus2=no ")
    .replace("bus1=b ", "bus1=no ")
    .replace("bus2=c ", "bus2=*é#:&1e3 ")
    .replace("bus1=c", "bus1=*é#:&1e3"),
}


@pytest.fixture
def model(tmp_path):
    """Writes the master file of one kind of feeder."""

    def write(kind, folder="model"):
        path = tmp_path / folder / "Master.dss"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(MODELS[kind], encoding="utf-8")
        return path

    return write
