"""Seeded random problems that can be stated in any frame: in other units, places and numberings.

A `Problem` is drawn in the unit square or cube. `stated` gives the arguments of `ff.solve` for it
in a `Frame`, and the answer must not depend on which frame that is.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import skfem

import femflow as ff

FLAT = ["line", "graded line", "square", "jittered", "graded", "disc", "L", "ring", "box", "ball"]
SHAPES = {  # those that suit each kind of space
    "flat": FLAT,
    "lagrangian": FLAT,
    "free": ["line", "disc", "disc", "ball"],
    "periodic": ["line", "square", "jittered", "box"],
    "surface": ["sphere", "network"],
    "symmetry": ["line", "graded line", "square"],
}
DIMENSIONS = {"line": 1, "graded line": 1, "box": 3, "ball": 3, "sphere": 3}  # the rest have 2


@dataclass
class Problem:
    """A problem in the unit frame. `features` names its terms, and `options` go to `ff.solve`.

    The rows of `vectors` set the phases of its waves, its drift and its tensor mobility.
    """

    seed: int
    space: str
    shape: str
    m: float
    nu: float
    t_end: float
    vectors: np.ndarray = field(repr=False)
    features: set
    options: dict

    @property
    def dim(self):
        return self.vectors.shape[1]

    def has(self, *names):
        return not self.features.isdisjoint(names)


@dataclass(frozen=True)
class Frame:
    """The units of `length`, `time` and `density`, and a `turn` and a `shift` of the domain.

    A frame may also `renumber` the mesh, `split` the density into two like species, stop the run
    after `resume_after` steps and resume it, or add `options`.
    """

    length: float = 1.0
    time: float = 1.0
    density: float = 1.0
    turn: object = None
    shift: object = 0.0
    renumber: bool = False
    split: bool = False
    resume_after: int = 0
    options: dict = field(default_factory=dict)

    def there(self, points):
        """Map points of the unit frame into this one."""
        return self.length * self.turned(points) + np.reshape(self.shift, (-1, 1))

    def back(self, points):
        """Map points of this frame, of shape (d, ...), into the unit one as (d, n)."""
        points = np.reshape(points, (len(points), -1)) - np.reshape(self.shift, (-1, 1))
        return (points if self.turn is None else self.turn.T @ points) / self.length

    def turned(self, vectors):
        return vectors if self.turn is None else self.turn @ vectors

    def function(self, in_unit_frame):
        """Give a function of the unit frame's points as one of this frame's."""
        return lambda x: in_unit_frame(self.back(x)).reshape(np.shape(x)[1:])


def draw(seed):
    """Draw the problem with this seed."""
    rng = np.random.default_rng(seed)

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def some(chances):
        return {name for name, chance in chances.items() if rng.random() < chance}

    space = pick("flat", "flat", "flat", "periodic", "surface", "symmetry", "free", "lagrangian")
    shape = pick(*SHAPES[space])
    dim = DIMENSIONS.get(shape, 2)
    m = pick(1.5, 2, 2, 3, 4) if space == "free" else pick(1, 1, 2, 2, 3, 1.5)
    features = some({"potential": 0.35, "drift": 0.2, "source": 0.2})
    features |= some({"tracers": 0.4 * (shape != "network")})
    features |= some({"front": (m > 1) * (1 if space == "free" else 0.5)})
    features |= some({pick("gaussian", "exponential"): 0.15 * (space != "symmetry" and dim < 3)})
    options, t_end = {}, pick(0.02, 0.05, 0.2)
    if space == "symmetry":
        options["symmetry"] = pick("axial", "spherical") if dim == 1 else "axial"
    if space == "free":
        options["boundary"] = "free"
    elif space == "lagrangian":
        options["motion"] = "lagrangian"
    else:
        smooth = "front" not in features
        features |= some({"storage": 0.2, "field": 0.15, "tension": 0.12 * smooth, "pair": 0.15})
        features |= some({pick("varying mobility", "tensor mobility"): 0.4})
        features |= some({pick("value", "series", "robin"): 0.6 * (space in ("flat", "symmetry"))})
        if space in ("flat", "periodic"):
            options["degree"] = pick(1, 1, 2, 3 if dim < 3 else 2)
        if features.isdisjoint({"gaussian", "exponential", "field", "tension", "pair"}):
            t_end = pick(t_end, t_end, t_end, t_end, math.inf)
        if smooth and dim < 3 and rng.random() < 0.08:
            options["accuracy"] = 3e-3
        options["scheme"] = pick(*["auto"] * 5, "bdf2", "crank-nicolson")
    nu, vectors = pick(0.1, 0.3, 1.0), rng.uniform(-1, 1, (3, dim))
    return Problem(seed, space, shape, m, nu, t_end, vectors, features, options)


def unit_mesh(problem):
    """Give the points and the cells of the problem's mesh, in the unit frame."""
    shape, radius = problem.shape, 0.3 if problem.space == "free" else 0.5
    if problem.dim == 1:
        x = np.linspace(0.5 - radius, 0.5 + radius, 61) ** (1.7 if shape == "graded line" else 1)
        return x[None], np.array([np.arange(60), np.arange(1, 61)])
    if shape == "network":
        arms = [0.5 + np.outer([np.cos(a), np.sin(a)], np.arange(1, 21) / 40) for a in (0, 2, 4.1)]
        ends = np.arange(1, 61)
        return np.hstack([[[0.5], [0.5]], *arms]), np.array([(ends - 1) * (ends % 20 != 1), ends])
    size = 0.07 * (1.5 if problem.options.get("degree", 1) > 1 else 1)
    square, notch = [(0, 0), (1, 0), (1, 1), (0, 1)], [(1, 0.7), (0.7, 0.7), (0.7, 1)]
    mesh = {
        "square": lambda: ff.shapes.rectangle((0, 0), (1, 1), size=size),
        "jittered": lambda: ff.shapes.rectangle((0, 0), (1, 1), size=size),
        "graded": lambda: ff.shapes.polygon(square, size=lambda x: size * (0.3 + 1.2 * x[0])),
        "disc": lambda: ff.shapes.disc(radius, size=2 * radius * size, center=(0.5, 0.5)),
        "L": lambda: ff.shapes.polygon([*square[:2], *notch, square[3]], size=size),
        "ring": lambda: ff.shapes.annulus(0.15, 0.5, size=size, center=(0.5, 0.5)),
        "box": lambda: ff.shapes.box((0, 0, 0), (1, 1, 1), size=2.4 * size),
        "ball": lambda: ff.shapes.ball(radius, size=4.8 * radius * size, center=(0.5,) * 3),
        "sphere": lambda: ff.shapes.sphere(0.5, size=0.1, center=(0.5,) * 3),
    }[shape]()
    points = mesh.p.copy()
    if shape == "jittered":
        inner, rng = mesh.interior_nodes(), np.random.default_rng(problem.seed)
        points[:, inner] += rng.uniform(-0.22 * size, 0.22 * size, (2, len(inner)))
    return points, mesh.t.copy()


def probes(problem):
    """Give 600 points within the cells, in the unit frame."""
    (points, cells), rng = unit_mesh(problem), np.random.default_rng(0)
    chosen = cells[:, rng.integers(cells.shape[1], size=600)]
    return (points[:, chosen] * rng.dirichlet(np.full(len(cells), 3.0), 600).T).sum(axis=1)


class Statement(NamedTuple):
    """The arguments of `ff.solve`, and the frame's unit of `volume`."""

    mesh: object
    terms: object
    density: object
    t_end: float
    options: dict
    volume: float


def stated(problem, frame):
    """State a problem in a frame."""
    mesh, options = _mesh(problem, frame), _options(problem, frame)
    cell_dim = len(mesh.t) - 1
    body_dim = {"axial": cell_dim + 1, "spherical": 3}.get(options.get("symmetry"), cell_dim)
    volume = frame.length**body_dim
    terms, density = _terms(problem, frame, volume), frame.function(_start(problem, frame))
    tracers = frame.there(probes(problem)[:, :40])
    if frame.split:
        terms, tracers = {"u": terms, "v": terms}, {"u": tracers}
        density = {"u": density, "v": density}
    elif problem.has("pair"):
        terms, tracers = _pair(problem, frame, terms, volume), {"u": tracers}
        other = frame.function(lambda y: frame.density * (1 + 0.5 * _wave(problem, y, 2)))
        density = {"u": density, "v": other}
    if problem.has("tracers"):
        options["tracers"] = tracers
    t_end = problem.t_end * frame.time
    return Statement(mesh, terms, density, t_end, options | frame.options, volume)


def _wave(problem, y, row):
    return np.cos(2 * np.pi * y + 3 * problem.vectors[row][:, None]).mean(axis=0)


def _own_density(frame):
    """Give the unit of each species' density. A split one has half of the whole."""
    return frame.density / (2 if frame.split else 1)


def _mesh(problem, frame):
    points, cells = unit_mesh(problem)
    if frame.renumber:
        rng = np.random.default_rng(1)
        order = rng.permutation(points.shape[1])
        points, cells = points[:, order], np.argsort(order)[cells]
        cells = rng.permuted(cells[:, rng.permutation(cells.shape[1])], axis=0)
    kind = {2: skfem.MeshLine1, 3: skfem.MeshTri1, 4: skfem.MeshTet1}[len(cells)]
    mesh = kind(np.ascontiguousarray(frame.there(points)), np.ascontiguousarray(cells))

    def side(axis, end):
        return lambda x: np.abs(frame.back(x)[axis] - end) < 1e-6

    if problem.space == "periodic":
        sides = {f"{end}{axis}": side(axis, end) for axis in range(problem.dim) for end in (0, 1)}
        return mesh.with_boundaries(sides)
    if problem.has("value", "series", "robin"):
        return mesh.with_boundaries({"inlet": lambda x: frame.back(x)[0] > 0.8137})
    return mesh


def _start(problem, frame):
    unit, way = _own_density(frame), problem.vectors[0][:, None]
    if not problem.has("front"):
        return lambda y: unit * (1 + 0.6 * _wave(problem, y, 0))
    centre = 0.5 + 0.15 * way * (problem.space != "free")
    if problem.shape in ("ring", "sphere"):
        centre = 0.5 + (0.33 if problem.dim == 2 else 0.5) * way / np.linalg.norm(way)
    power = min(1, 1 / (problem.m - 1))
    return lambda y: unit * np.maximum(1 - ((y - centre) ** 2).sum(axis=0) / 0.09, 0) ** power


def _kernel(problem, frame, volume):
    kind = ff.kernels.Exponential if problem.has("exponential") else ff.kernels.Gaussian
    strength = -0.5 * frame.length**2 / frame.time / _own_density(frame) / volume
    return strength * kind(0.15 * frame.length)


def _terms(problem, frame, volume):
    length, time, unit = frame.length, frame.time, _own_density(frame)
    diffusivity = length**2 / time
    terms = ff.Diffusion(problem.m, problem.nu * diffusivity / unit ** (problem.m - 1))
    if problem.has("potential"):
        terms += ff.Potential(frame.function(lambda y: 0.3 * diffusivity * _wave(problem, y, 1)))
    if problem.has("drift"):
        terms += ff.Drift(length / time * frame.turned(problem.vectors[2]))
    if problem.has("source"):
        terms += ff.Source(lambda rho: 2 * rho * (1 - rho / unit) / time)
    if problem.has("tension"):
        terms += ff.SurfaceTension(1e-3 * length**4 / time / unit)
    if problem.has("field"):
        signal = ff.Field("c", diffusivity=0.05 * length**2, decay=1)
        terms += ff.Chemotaxis(signal, chi=0.3 * diffusivity / frame.density)
    if problem.has("gaussian", "exponential"):
        terms += ff.Interaction(_kernel(problem, frame, volume))
    return terms


def _pair(problem, frame, terms, volume):
    """Give the terms of two species that turn into each other, and perhaps attract."""
    time = frame.time
    first = terms + ff.Source(lambda u, v: (v - u) / time)
    second = ff.Diffusion(nu=0.2 * frame.length**2 / time) + ff.Source(lambda u, v: (u - v) / time)
    if problem.space != "symmetry" and problem.dim < 3:
        first += ff.Interaction(_kernel(problem, frame, volume), species="v")
        second += ff.Interaction(_kernel(problem, frame, volume), species="u")
    return {"u": first, "v": second}


def _options(problem, frame):
    options, unit = dict(problem.options), _own_density(frame)
    flux = unit * frame.length / frame.time
    if problem.space == "periodic":
        options["boundary"] = {f"0{axis}": ff.Periodic(f"1{axis}") for axis in range(problem.dim)}
    if problem.has("value"):
        options["boundary"] = {"inlet": ff.Value(0.7 * unit)}
    if problem.has("robin"):
        options["boundary"] = {"inlet": ff.Flux(lambda rho: 3 * flux * (0.7 - rho / unit))}
    if problem.has("series"):
        span = frame.time * (0.1 if problem.t_end == math.inf else problem.t_end)
        times, values = [0, 0.3, 0.35, 0.4, 0.8, math.inf], [0.2, 0.2, 5, 0.5, 0, 0]
        pulse = ff.TimeSeries(span * np.array(times), flux * np.array(values))
        options["boundary"] = {"inlet": ff.Flux(pulse)}
    if problem.has("storage"):
        options["storage"] = frame.function(lambda y: 0.6 + 0.3 * _wave(problem, y, 2))
    if problem.has("varying mobility"):
        options["mobility"] = frame.function(lambda y: 1 + 0.5 * _wave(problem, y, 1))
    if problem.has("tensor mobility"):
        along = frame.turned(problem.vectors[1])
        options["mobility"] = np.eye(problem.dim) + np.outer(along, along)
    return options
