"""Random numbers drawn inside a kernel, which cannot know beforehand how many it will need.

Each lane has its own SFC64 generator, seeded by NumPy and giving the same bits as NumPy's.
u₁, u₂, … are its uniform numbers, in the order that they are drawn.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from qmcforce.kernels.compiling import inlined, kernel
from qmcforce.kernels.lanes import WIDTH, Array, Real, Vector, plain, sqrt, unit_phase, vector, zeros


class RandomStream(NamedTuple):
    state: np.ndarray  # (4, lanes)
    drawn: Array  # (1,) the last numbers
    by_lane: np.ndarray  # (lanes,) the same memory


def make_stream(seeds: np.random.SeedSequence) -> RandomStream:
    states = [np.random.SFC64(seed).state["state"]["state"] for seed in seeds.spawn(WIDTH)]
    drawn = zeros("real", 1)
    return RandomStream(np.array(states, np.uint64).T.copy(), drawn, plain(drawn)[0])


@kernel
def uniform(stream: RandomStream) -> Real:
    """u = (n + ½)/2⁵², where n is the top 52 of the next 64 bits. It lies strictly between 0 and 1."""
    state, bits = stream.state, np.uint64
    for lane in range(WIDTH):
        a, b, c, counter = state[0, lane], state[1, lane], state[2, lane], state[3, lane]
        output = a + b + counter
        state[0, lane] = b ^ (b >> bits(11))
        state[1, lane] = c + (c << bits(3))
        state[2, lane] = ((c << bits(24)) | (c >> bits(40))) + output
        state[3, lane] = counter + bits(1)
        stream.by_lane[lane] = (np.int64(output >> bits(12)) + 0.5) * 2.0**-52
    return stream.drawn[0]


@inlined
def shared_uniform(stream: RandomStream) -> float:
    """u = the first lane's number, for all lanes. Every lane's generator advances."""
    uniform(stream)
    return stream.by_lane[0]


@kernel
def _rayleigh(stream: RandomStream) -> Real:
    """ρ = √(−2 ln u)."""
    uniform(stream)
    for lane in range(WIDTH):
        stream.by_lane[lane] = math.log(stream.by_lane[lane])
    return sqrt(-2.0 * stream.drawn[0])


@kernel
def normal_vector(stream: RandomStream) -> Vector:
    """(x, y, z) by Box and Muller: x + iy = √(−2 ln u₁) exp(2πi u₂) and z = √(−2 ln u₃) cos 2πu₄."""
    first = _rayleigh(stream) * unit_phase(uniform(stream))
    second = _rayleigh(stream) * unit_phase(uniform(stream))
    return vector(first.real, first.imag, second.real)


@kernel
def draw_rotation(stream: RandomStream, quaternion: Array) -> None:
    """q₀ + iq₁ = √u₁ exp(2πi u₂) and q₂ + iq₃ = √(1 − u₁) exp(2πi u₃): uniform on the unit 3-sphere."""
    share = uniform(stream)
    first = sqrt(share) * unit_phase(uniform(stream))
    second = sqrt(1.0 - share) * unit_phase(uniform(stream))
    quaternion[0], quaternion[1] = first.real, first.imag
    quaternion[2], quaternion[3] = second.real, second.imag
