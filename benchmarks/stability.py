"""The cost of a steady state's modes on a large mesh, counted in factorisations."""

from functools import partial

import numpy as np
import scipy.sparse as sp
import skfem
from scipy.sparse.linalg import splu
from skfem.models import laplace, mass

import femflow as ff
from benchmarks.timing import report, timed
from femflow._stepping.linear import General


def modes(nodes=100_000):
    """Six modes of the Fokker–Planck equation in a quadratic well, from a uniform guess."""
    terms = ff.Diffusion() + ff.Potential(lambda x: (x**2).sum(axis=0) / 2)
    ff.modes(ff.shapes.rectangle((-5, -5), (5, 5), size=0.1), terms, 1.0)  # which compiles
    mesh = ff.shapes.rectangle((-5, -5), (5, 5), size=10 / (np.sqrt(nodes) - 1))
    found, seconds = timed(partial(ff.modes, mesh, terms, 1.0), 0)
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    matrix = sp.csc_matrix(laplace.assemble(basis) + mass.assemble(basis))
    factorisations = {"SciPy's": lambda: splu(matrix), "its own": lambda: General(2).factor(matrix)}
    name = f"Six modes on {mesh.nvertices:,} nodes"
    report(f"{name}: the largest error", np.abs(found.rates / [-1, -1, -2, -2, -2, -3] - 1).max())
    for whose, factor in factorisations.items():
        report(f"{name}, over {whose} factorisation", seconds / timed(factor, 1.5)[1])
