"""What Abaqus's names of elements and keywords mean for the domain."""

import re

from .raw import damaged, unsupported

_FAMILIES = [
    (
        r"(?:[A-Z]*C|F)3D(\d+)",
        {
            4: "tetra",
            10: "tetra",
            5: "pyramid",
            6: "wedge",
            15: "wedge",
            8: "hexahedron",
            20: "hexahedron",
            27: "hexahedron",
        },
    ),
    (r"(?:T[23]D|DC1D|R2D)(\d)", {2: "line", 3: "line"}),
    (
        r"(?:CPEG|CPE|CPS|C?G?AX|DCAX|[AD]C2D|[MR]3D|SFM3D|STRI|D?S)(\d)",
        {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    ),
]
FACES = {  # the corners of faces S1, S2, ...
    "line": ["0", "1"],
    "triangle": ["01", "12", "20"],
    "pyramid": ["0123", "041", "142", "243", "340"],
    "quad": ["01", "12", "23", "30"],
    "tetra": ["012", "031", "132", "230"],
    "wedge": ["012", "354", "0341", "1452", "2530"],
    "hexahedron": ["0123", "4765", "0451", "1562", "2673", "3740"],
}
SHELLS = r"(?:[MR]3D|SFM3D|STRI|D?S)\d\w*"
POINT_ELEMENTS = r"MASS|ROTARYI|HEATCAP|SPRING\w|DASHPOT\w|CONN[23]D2|GAP\w+|D?COUP[23]D|JOINT\w+"

# The keywords that bear on the domain, in lower case and without spaces, with their parameters.
PARAMETERS = {
    "node": "input nset system",
    "element": "elset file input offset type",
    "elgen": "allnodes elset",
    "elset": "elset generate input instance internal unsorted",
    "nset": "elset generate input instance internal nset unsorted",
    "surface": "combine crop internal name property trim type",
    "part": "name",
    "instance": "instance library name part",
    "include": "input password",
    **dict.fromkeys(("system", "assembly", "tie", "step"), ""),
    **dict.fromkeys(("endpart", "endinstance", "endassembly", "endstep"), ""),
}
UNREAD = "elcopy", "imperfection", "import", "ncopy", "nfill", "ngen", "nmap"  # and so refused

# Keywords for materials, sections, loads, contact and output, by their first words. Between *STEP
# and *END STEP all are of this sort.
_HARMLESS = """
    acoustic adaptive adjust amplitude anisotropic annealtemperature asymmetric axial beam biaxial
    bond boundary brittle bulkviscosity cap castiron cavity centroid cflux change clay clearance
    cload cohesive combinedtest concrete conductivity connector constraint constraintcontrols
    contact controls correlation coupling creep crushable cyclic damage damping dashpot
    deformationplasticity density depvar designvariables dflux dielectric diffusivity displaybody
    distribut dload drucker dsflux dsload eigen elastic electrical elementmatrix elementoutput
    elementprogressive elfile elprint embedded end energy enrichment eos equation equivalentrigid
    eventseries expansion fabric fail fastener field film filter fluid foundation fracture frame
    friction gap gasket gel heading heat heattransfer hourglass hydrostatic hyper hypoelastic
    hysteresis impedance inelastic initialconditions initialstrain integratedoutput joint joule
    kinematic latentheat loadcase lowdensity m1 m2 magnetic mass material membrane modal modelchange
    mohr moisture monitor mpc mullins nodalenergy nodalthickness nodefile nodeoutput nodeprint
    nonstructural normal orientation ornl output parameter permeability physicalconstants piezo
    planartest plastic porous potential pre-tension preprint pretension print psd radiation
    ratedependent ratios rebar release restart rigid rotary section sfilm shear shell
    simplesheartest slideline solidsection solubility sorption specificheat spectrum spring sradiate
    static submodel surfacebehavior surfaceinteraction surfaceproperty surfacesection
    surfacesmoothing swelling temperature tensile tensioncutoff tensionstiffening thermal timepoints
    torque transform transverseshear trs uel uniaxial userdefinedfield usermaterial useroutput
    usersubroutine valuesatinfinity viewfactor viscoelastic viscosity viscous volumetrictest wave
    wind
"""
HARMLESS = tuple(_HARMLESS.split())


def is_harmless(keyword: str) -> bool:
    """Say whether a keyword, which may be shortened, has no bearing on the domain."""
    is_short = bool(keyword) and any(word.startswith(keyword) for word in HARMLESS)
    return is_short or keyword.startswith(HARMLESS)


def faces_called(label: str, kind: str, shell: bool) -> list[str] | None:
    """Give the corners of the face with this label, or of all the faces if the label is blank.

    The result is None if the label stands for the whole cell.

    Abaqus calls a shell's sides SNEG and SPOS, and its edges E1, E2... CalculiX also calls the
    sides S1 and S2, and the edges S3, S4...
    """
    if not label and not shell and kind != "line":
        return FACES[kind]
    if not (match := re.fullmatch(r"(S|E|END)(\d)", label)):
        return None
    number = int(match[2]) - 2 * (shell and match[1] == "S")
    if number > len(FACES[kind]):
        raise damaged(f"a surface names the face {label} of a {kind}")
    return [FACES[kind][number - 1]] if number > 0 else None


def cell_type(name: str) -> tuple[str, int]:
    if beam := re.fullmatch(r"B[23]([123])\w*", name):
        return "line", 3 if beam[1] == "2" else 2
    for pattern, kinds in _FAMILIES:
        if (match := re.match(pattern, name)) and int(match[1]) in kinds:
            return kinds[int(match[1])], int(match[1])
    raise unsupported(
        f"elements of type {name[:40]}", "Export solid, plane or shell elements alone"
    )
