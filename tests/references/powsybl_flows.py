"""pypowsybl's networks, their files and their load flows, as the truth that an estimate must come back to."""

import re
import zipfile
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypowsybl.loadflow as loadflow
import pypowsybl.network as powsybl
from pypowsybl import PyPowsyblError

import fastse
from fastse.base.ids import locate

# The other create_ functions add equipment to a network that they are given.
NETWORKS = [
    name.removeprefix("create_")
    for name in dir(powsybl)
    if name.startswith("create_") and not getattr(powsybl, name).__code__.co_varnames[0].startswith("network")
]
# By suffix: pypowsybl's name for the format, and its options.
FORMATS = {
    "xiidm": ("XIIDM", {}),
    "jiidm": ("JIIDM", {}),
    "biidm": ("BIIDM", {}),
    "cim16.zip": ("CGMES", {"iidm.export.cgmes.cim-version": "16"}),
    "cim100.zip": ("CGMES", {"iidm.export.cgmes.cim-version": "100"}),
    "raw": ("PSS/E", {}),
    "rawx": ("PSS/E", {"psse.export.raw-format": "false"}),
    "uct": ("UCTE", {"ucte.export.naming-strategy": "Counter"}),
    "mat": ("MATPOWER", {}),
}
CONTROLS = dict.fromkeys(
    ("transformer_voltage_control_on", "phase_shifter_regulation_on", "shunt_compensator_voltage_control_on"),
    True,
)
_INJECTING = (
    *("generators", "batteries", "loads", "static_var_compensators"),
    *("vsc_converter_stations", "lcc_converter_stations"),
)


class Outcome(NamedTuple):
    error: float  # from exact readings: the largest in pu and radians, or inf without an estimate
    objective: float
    converged: int  # of the noisy scans


def solves(source, **options):
    """Runs the load flow, to many digits."""
    precisely = {"newtonRaphsonConvEpsPerEq": "1e-10", "slackBusPMaxMismatch": "1e-6"}
    if len(source.get_dc_nodes()):
        precisely["acDcNetwork"] = "true"
    try:
        outcomes = loadflow.run_ac(source, loadflow.Parameters(provider_parameters=precisely, **options))
    except PyPowsyblError:
        return False
    return bool(outcomes) and outcomes[0].status == loadflow.ComponentStatus.CONVERGED


def exported(source, suffix):
    """The files' contents by name."""
    with zipfile.ZipFile(source.save_to_binary_buffer(*FORMATS[suffix])) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    return _with_boundary_set(source, files) if suffix.endswith(".zip") else files


def _with_boundary_set(source, files):
    """A model that came from CGMES is written without the base voltages of its boundary set.

    In CIM16 its boundary nodes also go back to such a set, so that the boundary lines stay that.
    """
    equipment, topology = (files[f"file_{name}.xml"].decode() for name in ("EQ", "TP"))
    nominal = source.get_voltage_levels().nominal_v
    levels = re.findall(
        r'<cim:VoltageLevel rdf:ID="_([^"]+)">.*?BaseVoltage rdf:resource="#([^"]+)"', equipment, re.S
    )
    missing = {
        base: nominal[level] for level, base in levels if f'ID="{base}"' not in equipment and level in nominal
    }
    if not missing:
        return files
    bases = "".join(
        cim("BaseVoltage", name, {"BaseVoltage.nominalVoltage": kv}) for name, kv in missing.items()
    )
    if "cim16" not in equipment:
        return files | {"file_EQ.xml": extended(files["file_EQ.xml"], bases)}
    names = source.get_boundary_lines(all_attributes=True)["CGMES.TopologicalNode_Boundary"]
    node = rf'<cim:TopologicalNode rdf:ID="_(?:{"|".join(names)})">.*?</cim:TopologicalNode>'
    marked = {
        "ConnectivityNode.ConnectivityNodeContainer": "#_border",
        "ConnectivityNode.boundaryPoint": "true",
    }
    points = "".join(cim("ConnectivityNode", f"_at{name}", marked) for name in names)
    points = points.replace("cim:ConnectivityNode.boundaryPoint", "entsoe:ConnectivityNode.boundaryPoint")
    links = "".join(
        cim("ConnectivityNode", f"_at{name}", {"ConnectivityNode.TopologicalNode": f"#_{name}"})
        for name in names
    ).replace('rdf:ID="', 'rdf:about="#')

    def profile(name, objects):
        uri = f"http://entsoe.eu/CIM/{name}/3/1"
        model = f'<md:FullModel rdf:about="#{name}"><md:Model.profile>{uri}</md:Model.profile></md:FullModel>'
        return f"{equipment[: equipment.index('<md:FullModel')]}{model}{objects}</rdf:RDF>".encode()

    return files | {
        "file_TP.xml": re.sub(node, "", topology, flags=re.S).encode(),
        "file_EQ_BD.xml": profile("EquipmentBoundaryOperation", bases + points),
        "file_TP_BD.xml": profile("TopologyBoundary", "".join(re.findall(node, topology, re.S)) + links),
    }


def cim(kind, name, properties):
    """One object in XML. A value with a # refers to another."""
    parts = [
        f'<cim:{key} rdf:resource="{value}"/>' if "#" in str(value) else f"<cim:{key}>{value}</cim:{key}>"
        for key, value in ({"IdentifiedObject.name": name} | properties).items()
        if value is not None
    ]
    return f'<cim:{kind} rdf:ID="{name}">{"".join(parts)}</cim:{kind}>'


def extended(profile, objects):
    return profile.replace(b"</rdf:RDF>", objects.encode() + b"</rdf:RDF>")


def written(files, path):
    if path.suffix != ".zip":
        path.write_bytes(*files.values())
        return path
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


def round_trip(source, suffix, folder):
    """The file, and what pypowsybl reads and solves of it. None if pypowsybl fails at any of that."""
    try:
        path = written(exported(source, suffix), folder / f"grid.{suffix}")
        loaded = powsybl.load(path)
    except PyPowsyblError:
        return None
    # MATPOWER has half of a transformer's charging at each end.
    return (path, loaded) if solves(loaded, twt_split_shunt_admittance=suffix == "mat") else None


def _voltages(source, network):
    """Each solved bus, under its id in the network."""
    buses = source.get_bus_breaker_view_buses().dropna(subset="v_mag")
    kv = source.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    return buses.assign(vm_pu=buses.v_mag / kv).rename(index=lambda bus: _bus_id(bus, network))


def _bus_id(bus, network):
    """A MATPOWER file is read without pypowsybl, and so its buses go by number."""
    return bus.removeprefix("BUS-") if network.buses.id.dtype.kind == "i" else bus


def _flows(source):
    for table in (source.get_lines(), source.get_2_windings_transformers()):
        for k, side in ((1, "from"), (2, "to")):
            yield table.index, side, table[f"p{k}"], table[f"q{k}"]
    table = source.get_3_windings_transformers()
    for k in (1, 2, 3):
        yield table.index + f":{k}", "from", table[f"p{k}"], table[f"q{k}"]
    table = source.get_boundary_lines()
    yield table.index, "from", table.p, table.q


def _injections(source, network):
    """At the buses of the bus-breaker view. A node that merely shares such a bus has its flows read."""
    table = pd.concat([getattr(source, f"get_{kind}")(all_attributes=True) for kind in _INJECTING])
    table = table[table.connected & (table.node < 0)]
    converters = source.get_voltage_source_converters(all_attributes=True)
    names = {"bus_breaker_bus1_id": "bus_breaker_bus_id", "p_ac": "p", "q_ac": "q"}
    table = pd.concat([table, converters.rename(columns=names)])
    return -table.groupby("bus_breaker_bus_id")[["p", "q"]].sum().rename(lambda bus: _bus_id(bus, network))


def readings(source, network):
    """pypowsybl's own voltages, injections and flows."""
    buses, injections = _voltages(source, network), _injections(source, network)
    injections = injections[injections.index.isin(buses.index)]
    rows = [("vm", "bus", bus, "", vm, 0.004) for bus, vm in buses.vm_pu.items()]
    rows += [(kind, "bus", bus, "", value, 1.0) for kind in "pq" for bus, value in injections[kind].items()]
    if network.buses.id.dtype.kind != "i":
        for ids, side, *powers in _flows(source):
            for kind, values in zip("pq", powers, strict=True):
                rows += [
                    (kind, "branch", *pair, 1.0) for pair in zip(ids, [side] * len(ids), values, strict=True)
                ]
    kind, element_type, element, side, value, std_dev = zip(*rows, strict=True)
    return fastse.Measurements(kind, element_type, element, side=side, value=value, std_dev=std_dev)


def error_of(source, network, result):
    """Angles count from the first bus of each synchronous area, as a file need not name a reference."""
    buses = _voltages(source, network)
    rows = locate(network.buses.id, buses.index.to_numpy())
    area = source.get_buses().synchronous_component.reindex(buses.bus_id).fillna(-1).to_numpy()
    turn = pd.Series(np.radians(result.va_deg[rows] - buses.v_angle.to_numpy()))
    turn -= turn.groupby(area).transform("first")
    errors = np.abs([result.vm_pu[rows] - buses.vm_pu, np.angle(np.exp(1j * turn))])
    return float(np.nan_to_num(errors, nan=np.inf).max())


def recover(source, network, scans):
    """From a cold start each time."""
    exact = readings(source, network)
    estimator, random = fastse.Estimator(network, exact, tolerance=1e-8), np.random.default_rng(0)
    noisy = exact.value + exact.std_dev * random.standard_normal((scans, len(exact)))
    converged = 0
    for values in noisy:
        try:
            converged += bool(fastse.estimate(network, exact.replace(value=values)).converged)
        except fastse.FastSEError:
            continue
    try:
        result = estimator.estimate()
    except fastse.FastSEError:
        return Outcome(np.inf, np.inf, converged)
    return Outcome(error_of(source, network, result), result.objective, converged)
