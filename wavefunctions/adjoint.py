"""Where the reverse sweep leaves its derivatives.

Every term depends on displacements between particles. Its derivative with respect to a displacement d
goes to the two particles, and times d to the strain. The strain's is complete in cells only.
"""

from __future__ import annotations

from typing import NamedTuple

from qmcforce.kernels.compiling import inlined
from qmcforce.kernels.lanes import Array, Vector, clear, vector, zeros


class Adjoint(NamedTuple):
    """The derivatives of one real quantity: the local energy, or ln|Ψ|."""

    particles: Array  # vectors: the electrons, then the nuclei
    nuclei: Array  # a view of the last part of `particles`
    strain: Array  # 2 vectors: (xx, yy, zz) and twice (yz, xz, xy)
    parameters: Array  # (Jastrow coefficients,)


def make_adjoint(n_electrons: int, n_atoms: int, n_parameters: int) -> Adjoint:
    particles = zeros("vector", n_electrons + n_atoms)
    return Adjoint(particles, particles[n_electrons:], zeros("vector", 2), zeros("real", n_parameters))


@inlined
def clear_adjoint(adjoint: Adjoint) -> None:
    clear(adjoint.particles)
    clear(adjoint.strain)
    clear(adjoint.parameters)


@inlined
def add_strain(adjoint: Adjoint, d: Vector, gradient: Vector) -> None:
    """Add the symmetric part of d ⊗ gradient."""
    g = gradient
    adjoint.strain[0] += d * g
    adjoint.strain[1] += vector(d.y * g.z + d.z * g.y, d.x * g.z + d.z * g.x, d.x * g.y + d.y * g.x)


@inlined
def add_from_nucleus(adjoint: Adjoint, atom: int, d: Vector, gradient: Vector) -> None:
    """The nucleus's and the strain's share, for a displacement d from that nucleus to a point."""
    adjoint.nuclei[atom] -= gradient
    add_strain(adjoint, d, gradient)


@inlined
def add_from_particle(adjoint: Adjoint, particle: int, d: Vector, gradient: Vector) -> None:
    adjoint.particles[particle] -= gradient
    add_strain(adjoint, d, gradient)
