"""Equal-weight rules on the sphere, turned at random so that each is unbiased.

Mitas, Shirley and Ceperley, JCP 95, 3467 (1991).
"""

from __future__ import annotations

import numpy as np

from qmcforce.kernels.compiling import inlined
from qmcforce.kernels.lanes import Array, Vector, dot, vector

_GOLDEN = (1 + np.sqrt(5)) / 2
TETRAHEDRON = np.vstack([2 * np.eye(3) - 1, np.ones(3)]) / np.sqrt(3)  # exact up to l = 2
OCTAHEDRON = np.vstack([np.eye(3), -np.eye(3)])  # exact up to l = 3
ICOSAHEDRON = np.array(  # exact up to l = 5
    [np.roll([0, a, b * _GOLDEN], shift) for shift in range(3) for a in (1, -1) for b in (1, -1)]
) / np.hypot(1, _GOLDEN)


@inlined
def _cross(a: Vector, b: Vector) -> Vector:
    """c = a × b."""
    return vector(a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x)


@inlined
def rotate(quaternion: Array, point: Vector) -> Vector:
    """p′ = p + 2 v × (v × p + s p) / (s² + |v|²), for the point p and the quaternion (s, v).

    Four independent normal numbers make a uniformly distributed rotation.
    """
    scalar, axis = quaternion[0], vector(quaternion[1], quaternion[2], quaternion[3])
    turned = _cross(axis, _cross(axis, point) + scalar * point)
    return point + turned * (2.0 / (scalar * scalar + dot(axis, axis)))
