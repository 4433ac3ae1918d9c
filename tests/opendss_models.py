"""Seeded OpenDSS models. Each seed is an island with its own source, so that many share one power flow."""

import random

import numpy as np

HEAD = """
New Circuit.all bus1=idle basekv=12.47
New Wiredata.w gmr=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft
New CNData.cn k=13 diastrand=0.064 rstrand=2.8 epsr=2.3 inslayer=0.22 diains=1.06 diacable=1.29
~ gmr=0.2 diam=0.57 rac=0.078 runits=kft radunits=in gmrunits=in
New TSData.ts diashield=0.88 tapelayer=0.005 tapelap=20 epsr=2.3 inslayer=0.22 diains=0.82 diacable=1.06
~ gmr=0.13 diam=0.37 rac=0.18 runits=kft radunits=in gmrunits=in
New Linespacing.pole nconds=4 nphases=3 units=ft x=[-4 -1 3 0] h=[28 28 28 24]
New Linespacing.trench nconds=3 nphases=3 units=ft x=[-0.5 0 0.5] h=[-4 -4 -4]
New Linegeometry.reduced nconds=4 nphases=3 reduce=yes spacing=pole wires=[w w w w]
New Linegeometry.whole nconds=4 nphases=3 reduce=no spacing=pole wires=[w w w w]
New Linecode.three nphases=3 rmatrix=[.35|.16 .34|.15 .17 .36] xmatrix=[1|.5 1.1|.42 .38 1.05] units=mi
New Linecode.fifty nphases=3 r1=0.3 x1=0.4 r0=0.8 x0=1.3 units=km basefreq=50
New Linecode.four nphases=4 units=km rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .69]
~ xmatrix=[.79|.71 .79|.69 .71 .79|.71 .69 .71 .81] cmatrix=[500|-90 500|-40 -90 500|-90 -40 -90 450]
New Linecode.kron nphases=4 units=km rmatrix=[.37|.05 .37|.05 .05 .37|.05 .05 .05 .69]
~ xmatrix=[.79|.71 .79|.69 .71 .79|.71 .69 .71 .81] neutral=4 kron=yes
New Linecode.pair nphases=2 units=km rmatrix=[1.2|.05 1.2] xmatrix=[.85|.77 .85]
New Xfmrcode.code kvs=[12.47 0.4] conns=[delta wye] kvas=[400 400] xhl=4 %loadloss=1.1
"""
SOLVE = (
    "Set voltagebases=[12.47 4.16 0.4]\nCalcV\nSet controlmode=off tolerance=1e-8 maxiterations=200\nSolve"
)
STRENGTHS = [
    "mvasc3=200 mvasc1=180 x1r1=6 x0r0=2",
    "mvasc3=40000 mvasc1=30000",
    "isc3=9000 isc1=7000",
    "r1=0.1 x1=0.9 r0=0.4 x0=2",
    "z1=[0.1 0.9] z0=[0.3 2] z2=[0.2 0.7]",
    "z1=[0.001 0.009] z0=[0.003 0.02] z2=[0.004 0.003]",
    "puz1=[0.05 0.5] puz0=[0.1 0.9] basemva=100",
    "model=ideal",
]
SPANS = [
    "Line.{} linecode=three length=900 units=m",
    "Line.{} linecode=fifty length=1.5",
    "Line.{} linecode=kron length=1",
    "Line.{} r1=0.2 x1=0.5 r0=0.6 x0=1.4 b1=4 b0=2 length=2",
    "Line.{} geometry=reduced length=1 units=mi earthmodel=carson rho=30",
    "Line.{} geometry=reduced length=1 units=mi basefreq=50",
    "Line.{} spacing=pole wires=[w w w w] length=3 units=kft",
    "Line.{} spacing=trench cncables=[cn cn cn] length=2 units=kft",
    "Line.{} spacing=trench tscables=[ts ts ts] length=2 units=kft",
    "Line.{} switch=yes",
    "Reactor.{} r=0.2 x=1 rp=30",
    "Reactor.{} z1=[0.2 1] z0=[0.5 2] z2=[0.3 0.8]",
    "Capacitor.{} kv=12.47 kvar=200000",
    "Fault.{} phases=3 r=0.3",
]
SHUNTS = [
    "Capacitor.{0} bus1={1} kv=12.47 kvar=300",
    "Capacitor.{0} bus1={1} kv=12.47 kvar=300 conn=delta",
    "Capacitor.{0} bus1={1} bus2={1}.4.4.4 kv=12.47 kvar=300",
    "Capacitor.{0} bus1={1}.2 phases=1 kv=7.2 numsteps=2 kvar=[50 80] states=[1 0] r=[1 1] xl=[9 9]",
    "Reactor.{0} bus1={1} kv=12.47 kvar=200",
    "Reactor.{0} bus1={1} kv=12.47 kvar=200 conn=delta",
    "Fault.{0} bus1={1}.3 phases=1 r=900",
    "Generator.{0} bus1={1} kv=12.47 kw=150 pf=1 vminpu=0.5 vmaxpu=2",
    "PVSystem.{0} bus1={1}.1 phases=1 kv=7.2 pmpp=60 kva=70 vminpu=0.5 vmaxpu=2",
]


class Island:
    """`script` defines it. `ties` open and close together. Meters read to node 4 on the `four_wire` buses."""

    def __init__(self, seed):
        self.rng, self.prefix, self.count = random.Random(seed), f"s{seed}_", 0
        self.script, self.ties, self.four_wire = [], [], set()
        self.trunk = [self.name()]
        self.source(self.trunk[0])
        for _ in range(3):
            self.span(self.rng.choice(self.trunk), bus := self.name())
            self.trunk.append(bus)
            self.new(self.rng.choice(SHUNTS).format(self.name(), bus))
            self.load(bus, 12.47, 200)
        self.ties.append(f"line:{(tie := self.name())}")
        self.new(f"Line.{tie} {self.trunk[0]} {self.trunk[-1]} three 2 enabled=no")
        for part in (self.transformer, self.three_windings, self.auto, self.bank, self.street):
            part(self.rng.choice(self.trunk[1:]))

    def name(self):
        self.count += 1
        return f"{self.prefix}{self.count}"

    def new(self, text):
        self.script.append(f"New {text}")

    def between(self, low, high):
        return round(self.rng.uniform(low, high), 4)

    def source(self, bus):
        rng, angle = self.rng, self.between(-40, 40)
        if rng.random() < 0.3:
            ohms = rng.choice(["r1=0.1 x1=0.5 r0=0.1 x0=0.5", "r1=0 x1=1e-3 r0=0 x0=1e-3"])
            for i, node in enumerate(rng.sample("123", 3)):
                own = f"pu={self.between(0.98, 1.04)} angle={angle - 120 * i + self.between(-1, 1)}"
                self.new(f"Vsource.{self.name()} phases=1 bus1={bus}.{node} basekv=7.2 {own} {ohms}")
            return
        wound = f"bus1={bus}.{'.'.join(rng.sample('123', 3))} sequence={rng.choice(['positive', 'negative'])}"
        for strength in [rng.choice(STRENGTHS), *STRENGTHS[: rng.random() < 0.3]]:
            own = f"pu={self.between(1, 1.04)} angle={angle}"
            self.new(f"Vsource.{self.name()} {wound} basekv=12.47 {own} {strength}")

    def span(self, start, end):
        start, end = self.rng.sample([start, end], 2)
        if self.rng.random() < 0.2:
            # A fourth wire that is earthed at both ends, or that carries nothing.
            node, kind = self.rng.choice(
                [(0, "linecode=four length=900"), (10 + self.count, "geometry=whole length=90")]
            )
            self.new(f"Line.{self.name()} {start}.1.2.3.{node} {end}.1.2.3.{node} {kind} units=m")
        else:
            self.new(self.rng.choice(SPANS).format(f"{self.name()} bus1={start} bus2={end}"))

    def load(self, bus, kv, kw, *, delta=False, neutral=0):
        rng, (one, other) = self.rng, self.rng.sample("123", 2)
        ways = [f"{bus}.{one}.{other} phases=1 kv={kv}", f"{bus} conn=delta kv={kv}"]
        if not delta:
            ways += [f"{bus}.1.2.3.{neutral} kv={kv}", f"{bus}.{one}.{other}.{neutral} phases=2 kv={kv}"]
            ways += [f"{bus}.{one}.{neutral} phases=1 kv={kv / 3**0.5}"] * 3
        model = rng.choice(["1", "2", "3", "4 cvrwatts=0.7 cvrvars=2.5", "5", "8 zipv=[.2 .3 .5 .6 .1 .3 0]"])
        size = rng.choice(
            [f"kw={self.between(kw / 3, kw)} pf=0.9", f"kva={kw} pf=-0.95", f"kw={kw} kvar={kw / 5}"]
        )
        limits = rng.choice(["", "vminpu=0.7 vmaxpu=1.3"]) if model in "125" else "vminpu=0.7 vmaxpu=1.3"
        self.new(f"Load.{self.name()} bus1={rng.choice(ways)} {size} model={model} {limits}")

    def extras(self, windings):
        taps = " ".join(str(self.between(0.97, 1.03)) for _ in range(windings))
        more = self.rng.choice(
            ["", "%imag=1 %noloadloss=0.3", "basefreq=50 %imag=1", "basefreq=50 xrconst=yes"]
        )
        return f"taps=[{taps}] leadlag={self.rng.choice(['lag', 'lead'])} {more}"

    def transformer(self, start):
        rng, end = self.rng, self.name()
        high, low = rng.choice([("wye", "wye"), ("delta", "wye"), ("delta", "delta"), ("wye", "delta")])
        star = rng.choice(["", ".1.2.3.9"]) if (high, low) == ("wye", "delta") else ""
        earthing = rng.choice(["", "rneut=0.02 xneut=0.01"]) if low == "wye" else ""
        windings = [
            f"bus={start}{star} conn={high} kv=12.47 kva=500 %r=0.6",
            f"bus={end}{'.1.2.3.4' if earthing else ''} conn={low} kv=0.48 kva=500 %r=0.8 {earthing}",
        ]
        stated = " ".join(f"wdg={i} {each}" for i, each in enumerate(rng.sample(windings, 2), start=1))
        self.new(f"Transformer.{self.name()} {stated} xhl=5 {self.extras(2)}")
        self.load(end, 0.48, 60, delta=low == "delta")

    def three_windings(self, start):
        rng, ends = self.rng, [self.name(), self.name()]
        conns = [rng.choice(["wye", "delta"]) for _ in range(3)]
        self.new(
            f"Transformer.{self.name()} windings=3 buses=[{start} {ends[0]} {ends[1]}] kvs=[12.47 4.16 0.48] "
            f"conns=[{' '.join(conns)}] kvas=[900 600 300] %rs=[.5 .7 .9] xhl=5 xht=7 xlt=4 {self.extras(3)}"
        )
        for end, kv, conn in zip(ends, (4.16, 0.48), conns[1:], strict=True):
            self.load(end, kv, 60, delta=conn == "delta")

    def auto(self, start):
        end, third, kv = self.name(), self.name(), self.rng.choice([4.16, 8.3])
        if self.rng.random() < 0.5:
            stated = f"buses=[{start} {end}] kvs=[12.47 {kv}] kvas=[900 900] %rs=[1 0.5] {self.extras(2)}"
        else:
            stated = (
                f"windings=3 buses=[{start} {end} {third}] conns=[series wye delta] kvs=[12.47 {kv} 0.48] "
                f"kvas=[900 900 300] %rs=[0.3 0.5 0.9] xht=12 xxt=8 {self.extras(3)}"
            )
            self.load(third, 0.48, 40, delta=True)
        self.new(f"AutoTrans.{self.name()} {stated} xhx=5")
        self.load(end, kv, 100)

    def bank(self, start):
        end, home = self.name(), self.name()
        for node in "123":
            buses = " ".join(self.rng.sample([f"{start}.{node}", f"{end}.{node}"], 2))
            self.new(
                f"Transformer.{self.name()} phases=1 buses=[{buses}] kvs=[7.2 7.2] xhl=1 {self.extras(2)}"
            )
        primary, kv = self.rng.choice([("2", 7.2), ("3.1", 12.47)])
        star = self.rng.choice([0, 4])
        self.new(
            f"Transformer.{self.name()} phases=1 windings=3 "
            f"buses=[{end}.{primary} {home}.1.{star} {home}.{star}.2] "
            f"kvs=[{kv} 0.12 0.12] kvas=[50 50 50] %rs=[0.6 1.2 1.2] xhl=2.04 xht=2.04 xlt=1.36"
        )
        self.new(f"Load.{self.name()} bus1={home}.1.{star} phases=1 kv=0.12 kw=6")
        self.new(f"Load.{self.name()} bus1={home}.1.2 phases=1 kv=0.24 kw=9")
        if star:
            self.new(f"Reactor.{self.name()} phases=1 bus1={home}.4 r=25 x=0")
            self.four_wire.add(home)

    def rod(self, bus, ohms):
        self.new(
            self.rng.choice(
                [
                    f"Reactor.{self.name()} phases=1 bus1={bus}.4 bus2={bus}.0 r={ohms} x=0.01",
                    f"Reactor.{self.name()} phases=1 bus1={bus}.0 bus2={bus}.4 r={ohms} x=0",
                    f"Reactor.{self.name()} phases=1 bus1={bus}.4 bus2=soil.0 r={ohms} x=0",
                    f"Line.{self.name()} phases=1 bus1={bus}.4 bus2={bus}.0 r1={ohms} x1=0",
                    f"Fault.{self.name()} phases=1 bus1={bus}.4 r={ohms}",
                ]
            )
        )

    def substation(self, start):
        """The bus, and the node that lines take their neutral from."""
        bus, kind = (
            self.name(),
            self.rng.choice(["solid", "rod", "rneut", "star on earth", "source", "source to earth"]),
        )
        node = 0 if kind == "solid" else 4
        star = 4 if kind in ("rod", "rneut", "source") else 0
        if kind.startswith("source"):
            strength = self.rng.choice(["mvasc3=8 mvasc1=8", "mvasc3=20000 mvasc1=20000"])
            self.new(f"Vsource.{self.name()} bus1={bus} bus2={bus}{f'.{star}' * 3} basekv=0.4 {strength}")
        else:
            earthing = "wdg=2 rneut=0.5 xneut=0.1" * (kind == "rneut")
            self.new(f"Transformer.{self.name()} xfmrcode=code buses=[{start} {bus}.1.2.3.{star}] {earthing}")
        if node and kind != "rneut":
            self.rod(bus, 0.05 if star == 0 else self.between(0.1, 5))
        self.four_wire |= {bus} if node else set()
        return bus, node

    def cable(self, start, end, node, more=""):
        """Gives the name of the line with the phases."""
        rng, name, length = self.rng, self.name(), f"length={self.between(20, 90)} units=m"
        kind = rng.choice(
            ["linecode=four", "linecode=four", "geometry=whole", "apart"] if node else ["linecode=four"]
        )
        ends = rng.sample([(start, node), (end, 4)], 2)
        if kind == "apart":
            self.new(f"Line.{name} {ends[0][0]} {ends[1][0]} r1=0.3 x1=0.1 r0=0.3 x0=0.1 length=0.05 {more}")
            self.new(f"Line.{self.name()} {start}.4 {end}.4 phases=1 r1=0.4 x1=0.1 r0=0.4 x0=0.1 length=0.05")
        else:
            self.new(
                f"Line.{name} {' '.join(f'{bus}.1.2.3.{at}' for bus, at in ends)} {kind} {length} {more}"
            )
        return name

    def street(self, start):
        rng, rods = self.rng, self.rng.choice([0, 0.5, 1])
        head, node = self.substation(start)
        arms = []
        for _ in range(2):
            arms.append([head])
            for _ in range(3):
                feeder = self.cable(arms[-1][-1], pole := self.name(), node if arms[-1][-1] == head else 4)
                arms[-1].append(pole)
                phase, house = rng.choice("123"), self.name()
                self.new(f"Line.{self.name()} {pole}.{phase}.4 {house}.{phase}.4 pair 25 units=m")
                own = f"kw={self.between(-3, 8)} {rng.choice(['', 'rneut=20'])}"
                self.new(f"Load.{self.name()} bus1={house}.{phase}.4 phases=1 kv=0.23 {own}")
                self.load(pole, 0.4, 9, neutral=rng.choice([4, 4, 4, 0]) if rods == 1 else 4)
                for bus in (pole, house):
                    self.four_wire.add(bus)
                    if rng.random() < rods:
                        self.rod(bus, self.between(3, 30))
        pole, star = arms[0][1], rng.choice(["4.4.4", "0.0.0"])
        self.new(f"Capacitor.{self.name()} bus1={pole} bus2={pole}.{star} kv=0.4 kvar=10")
        self.new(f"PVSystem.{self.name()} bus1={pole}.2.4 phases=1 kv=0.23 pmpp=5 kva=6 vminpu=0.5 vmaxpu=2")
        if rods:
            self.new(f"Line.{self.name()} {pole} {(shed := self.name())} geometry=reduced length=40 units=m")
            self.new(f"Load.{self.name()} bus1={shed}.3 phases=1 kv=0.23 kw=1")
        tie = self.cable(arms[0][-1], arms[1][-1], 4, "enabled=no")
        self.ties += [f"line:{tie}", f"line:{feeder}"][: rng.choice([1, 2, 2])]


def script_of(islands):
    return HEAD + "\n".join(line for island in islands for line in island.script) + "\n"


def to_neutral(dss, imported, four_wire):
    """The engine's voltages from phase to neutral per unit, and those of the neutrals, by bus of the grid."""
    dss.Text.Commands(SOLVE)
    assert dss.Solution.Converged()
    volts = np.full((imported.grid.n_buses, 4), np.nan, complex)
    for name, value in zip(
        dss.Circuit.AllNodeNames(), np.array(dss.Circuit.AllBusVolts()).view(complex), strict=True
    ):
        bus, node = name.rsplit(".", 1)
        if bus in imported.volts and int(node) <= 3 + (bus in four_wire):
            volts[imported.grid.bus_index(bus), int(node) - 1] = value / imported.volts[bus]
    return volts[:, :3] - np.nan_to_num(volts[:, 3:]), volts[:, 3]
