"""A slow, obvious twin of LRDMC, DMC and the comb. Equations are numbered as by Nakano et al. (2020).

Each ratio comes from two whole wavefunctions of `tests.twin`, and each derivative from differences.
A `Walker` moves by itself. `propagate_on_lattice` and `propagate_by_diffusion` add what the walkers of a pack
share: the clocks, the effective time step, and when random numbers are drawn.
"""

import collections
import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre, exprel


class Draws:
    """One walker's random numbers."""

    def __init__(self, seed):
        self.bits = np.random.SFC64(seed)

    def uniform(self):
        return ((self.bits.random_raw() >> 12) + 0.5) / 2**52

    def on_circle(self, radius):
        angle = 2 * np.pi * self.uniform()
        return [radius * np.cos(angle), radius * np.sin(angle)]

    def normal_vector(self):
        first, second = (self.on_circle(np.sqrt(-2 * np.log(self.uniform()))) for _ in range(2))
        return np.array(first + second)[:3]

    def axes(self):
        """Three rows, turned at random."""
        share = self.uniform()
        quaternion = self.on_circle(np.sqrt(share)) + self.on_circle(np.sqrt(1 - share))
        return Rotation.from_quat(quaternion, scalar_first=True).apply(np.eye(3))


class Hop(NamedTuple):
    target: np.ndarray
    element: float  # H_x′x
    term: float  # H_x′x Ψ(x′)/Ψ(x), which is positive for a sign flip
    kind: str

    @property
    def rate(self):
        return max(0.0, -self.term)


def remembered(function):
    """Evaluated once for each array of positions, so that copies of a walker cost little."""
    lookup = functools.cache(lambda data, *rest: function(np.frombuffer(data).reshape(-1, 3), *rest))
    return lambda electrons, *rest: lookup(electrons.tobytes(), *rest)


def moved(electrons, i, position):
    electrons = electrons.copy()
    electrons[i] = position
    return electrons


class Operators:
    """The terms of the Hamiltonian. Of `potential` it takes the quadrature, the ranges and the locality."""

    def __init__(self, twin, rules, potential):
        self.twin, self.system, self.rules, self.potential = twin, twin.system, rules, potential
        self.psi, self.local_potential = remembered(twin.psi), remembered(self._local_potential)
        self.derivatives, self.channels = remembered(self._derivatives), remembered(self._channels)
        self.phi = remembered(lambda electrons: twin.phi_and_node_proximity(electrons)[0])
        self.seen = collections.Counter()

    def happens(self, event, condition):
        """Count the rare branches, so that a test can tell that it reached them."""
        self.seen[event] += bool(condition)
        return condition

    def ratio(self, electrons, i, position):
        return self.psi(moved(electrons, i, position)) / self.psi(electrons)

    def distances(self, position, others):
        displacements = position - others
        if self.system.periodic:
            displacements -= np.rint(displacements @ np.linalg.inv(self.system.lattice)) @ self.system.lattice
        return np.linalg.norm(displacements, axis=1)

    def stencil(self, position, step, others):
        """Multiples of `step`, to one side if need be: J's third derivative jumps at each of its cutoffs."""

        def crossings(multiples):
            ranges = np.array([self.distances(position + n * step, others) for n in multiples])
            inside = np.multiply.outer(ranges, self.twin.jastrow.shapes[:, 0]) < 1
            return np.count_nonzero(inside != inside[0])

        central = np.arange(-3, 4)
        return min(central, np.arange(8), -np.arange(8), key=crossings) if crossings(central) else central

    def _derivatives(self, electrons, i):
        """Re ∇_iΨ/Ψ and Re −½∇_i²Ψ/Ψ, to sixth order, with steps that keep clear of cusps."""
        position, others = electrons[i], np.vstack([np.delete(electrons, i, axis=0), self.system.positions])
        # Shorter steps lose to rounding in the Jastrow factor, whose coefficients can reach 1000.
        h = min(3e-3, self.distances(position, others).min() / 28)
        gradient, kinetic = [], 0.0
        for step in h * np.eye(3):
            multiples = self.stencil(position, step, others)
            changes = [self.ratio(electrons, i, position + n * step).real - 1 for n in multiples]
            series = np.linalg.solve(np.vander(multiples, increasing=True), changes)
            gradient.append(series[1] / h)
            kinetic -= series[2] / h**2
        return np.array(gradient), kinetic

    def _channels(self, electrons):
        """For each electron, (d, {l: v_l}) of each image of a nucleus in range. The local l is −1."""
        found = [[] for _ in electrons]
        for i, (atom, symbol) in itertools.product(range(len(electrons)), enumerate(self.system.symbols)):
            images = self.twin.images(electrons[i] - self.system.positions[atom])
            whole, nonlocal_part = self.potential.reaches[atom]
            for d in images[(images**2).sum(axis=1) < whole]:
                r = np.linalg.norm(d)
                strengths = {
                    l: sum(c * r ** (n - 2) * np.exp(-a * r * r) for n, ts in enumerate(terms) for a, c in ts)
                    for l, terms in self.system.mol._ecp[symbol][1]
                    if l < 0 or r * r < nonlocal_part
                }
                found[i].append((d, strengths))
        return found

    def _local_potential(self, electrons):
        local = sum(strengths[-1] for own in self.channels(electrons) for _, strengths in own)
        return self.twin.coulomb(electrons) + local

    def spheres(self, electrons, i):
        return [(d, strengths) for d, strengths in self.channels(electrons)[i] if max(strengths) >= 0]

    def nonlocal_hops(self, electrons, i, axes):
        hops, points = [], self.potential.points
        for (d, strengths), direction in itertools.product(self.spheres(electrons, i), points @ axes):
            r = np.linalg.norm(d)
            target, cosine = electrons[i] - d + r * direction, direction @ d / r
            element = sum((2 * l + 1) * v * eval_legendre(l, cosine) for l, v in strengths.items() if l >= 0)
            element /= len(points)
            term = element * self.ratio(electrons, i, target).real
            if self.happens("non-local sign flip", term > 0) and self.potential.determinant_locality:
                term = element * (self.phi(moved(electrons, i, target)) / self.phi(electrons)).real
            hops.append(Hop(target, element, term, "non-local hop"))
        return hops

    def core_distance(self, position):
        """In units of the core's radius."""
        radii = self.rules.core_radii
        return (self.distances(position, self.system.positions[radii > 0]) / radii[radii > 0]).min()

    def lattice_hops(self, electrons, i, axes):
        """Eq. 7, shared between the fine and the coarse grid by where the hop's midpoint is."""
        hops, fine, coarse = [], self.rules.step, self.rules.coarse_step
        for length, direction in itertools.product(sorted({fine, coarse}), [*axes, *-axes]):
            share, target = 1.0, electrons[i] + length * direction
            if coarse > fine:
                share = max(0.0, 1 - self.core_distance((electrons[i] + target) / 2) ** 4) ** 2
                share = share if length == fine else 1 - share
                self.happens("shared grids", 0 < share < 1)
            if share:
                element, kind = -share / (2 * length**2), "hop" if length == fine else "coarse hop"
                hops.append(Hop(target, element, element * self.ratio(electrons, i, target).real, kind))
        return hops

    def bounded(self, position, correction):
        """What the lattice adds to an electron's potential, once that is bounded from below."""
        a, distances = self.rules.step, self.distances(position, self.system.positions)
        for charge, r in zip(self.rules.cusp_charges, distances, strict=True):
            if charge and r < a / 3:
                if self.happens("bound at a nucleus", correction - charge / r < -3 * charge / a):
                    return charge / r - 3 * charge / a
                return correction
        return -3 / a**2 if self.happens("bound elsewhere", correction < -3 / a**2) else correction

    def on_lattice(self, electrons, axes):
        """Each electron's hops, and the local energy (Eq. 20) of the fixed-node Hamiltonian (Eq. 21)."""
        all_hops, diagonal = [], self.local_potential(electrons)
        for i in range(len(electrons)):
            kinetic = self.derivatives(electrons, i)[1]
            lattice = self.lattice_hops(electrons, i, axes[i])
            spheres = self.nonlocal_hops(electrons, i, axes[i])
            laplacian_diagonal = -sum(hop.element for hop in lattice)
            regularisation = kinetic - (laplacian_diagonal + sum(hop.term for hop in lattice))  # Eq. 8
            flips = sum(hop.term for hop in lattice if self.happens("sign flip", hop.term > 0))
            diagonal += laplacian_diagonal + self.bounded(electrons[i], regularisation + flips)
            diagonal += sum(hop.term for hop in spheres if hop.term > 0)
            all_hops.append(lattice + spheres)
        return all_hops, diagonal - sum(hop.rate for hops in all_hops for hop in hops)

    def local_energy(self, electrons, axes):
        hops = [hop for i in range(len(electrons)) for hop in self.nonlocal_hops(electrons, i, axes[i])]
        kinetic = sum(self.derivatives(electrons, i)[1] for i in range(len(electrons)))
        return kinetic + self.local_potential(electrons) + sum(hop.term for hop in hops)

    def drift_step(self, electrons, i):
        """As Umrigar, Nightingale and Runge write it, with their a = ½."""
        v, tau, a = self.derivatives(electrons, i)[0], self.rules.step, 0.5
        return v * (np.sqrt(1 + 2 * a * tau * v @ v) - 1) / (a * v @ v)


def choose(shares, mark):
    """The share in which the mark falls when they are laid end to end, or their number if in none."""
    return int(np.searchsorted(np.cumsum(shares), mark))


class Walker:
    """For one generation. `idle` is the time since each electron last hopped on the lattice or diffused."""

    def __init__(self, operators, draws, electrons, idle):
        self.operators, self.draws = operators, draws
        self.electrons, self.idle = electrons.copy(), idle.copy()
        self.axes = [np.eye(3)] * len(electrons)
        self.weight, self.weight_integral, self.energy_integral = 1.0, 0.0, 0.0

    def sort_core_first(self):
        distances = [self.operators.core_distance(position) for position in self.electrons]
        order = np.lexsort([distances, self.operators.twin.is_down])
        self.operators.happens("sorted", (np.diff(order) < 0).any())
        self.electrons, self.idle = self.electrons[order], self.idle[order]

    def record(self, weighted_time, energy):
        self.weight_integral += weighted_time
        self.energy_integral += weighted_time * energy

    def wait(self, time, energy):
        """dw/dt = −(E_L − reference) w."""
        growth = -time * (energy - self.operators.rules.reference_energy)
        self.record(self.weight * time * exprel(growth), energy)
        self.weight *= np.exp(growth)
        self.idle += time

    def hop(self, i, hops, clock_rate):
        """Each hop has the probability rate/clock_rate. Returns whether one was made."""
        k = choose([hop.rate for hop in hops], clock_rate * self.draws.uniform())
        if self.operators.happens("stay", k == len(hops)):
            return False
        self.operators.seen[hops[k].kind] += 1
        self.electrons = moved(self.electrons, i, hops[k].target)
        return True

    def t_move(self, i):
        hops = self.operators.nonlocal_hops(self.electrons, i, self.axes[i])
        self.hop(i, hops, 1 / self.operators.rules.step + sum(hop.rate for hop in hops))

    def diffuse(self, i):
        """Returns the squared random displacement, with and without the probability of acceptance."""
        operators, old, tau = self.operators, self.electrons, self.operators.rules.step

        def log_green(end, start):
            return -np.sum((end[i] - start[i] - operators.drift_step(start, i)) ** 2) / (2 * tau)

        noise = np.sqrt(tau) * self.draws.normal_vector()
        new = moved(old, i, old[i] + operators.drift_step(old, i) + noise)
        ratio = operators.ratio(old, i, new[i])
        probability = min(1.0, abs(ratio) ** 2 * np.exp(log_green(old, new) - log_green(new, old)))
        if operators.happens("node crossing", ratio.real < 0):
            probability = 0.0
        self.idle[i] += tau
        if not operators.happens("rejection", self.draws.uniform() >= probability):
            self.electrons, self.idle[i] = new, 0.0
        return np.array([probability, 1]) * (noise @ noise)

    def branching_energy(self):
        """E_L, and E_L − reference with the cutoff of Zen et al."""
        rules, energy = self.operators.rules, self.operators.local_energy(self.electrons, self.axes)
        excess, limit = energy - rules.reference_energy, 0.2 * np.sqrt(len(self.electrons) / rules.step)
        self.operators.happens("cut off", abs(excess) > limit)
        self.operators.happens("not cut off", abs(excess) < limit)
        return energy, np.clip(excess, -limit, limit)


def shared_uniform(draws):
    """All draw, and the first one counts."""
    first, *_ = (own.uniform() for own in draws)
    return first


def propagate_on_lattice(operators, pack):
    """Each electron has one clock, which ticks at the rate of its fastest walker."""
    rules, draws = operators.rules, [walker.draws for walker in pack]
    for walker in pack:
        if rules.coarse_step > rules.step:
            walker.sort_core_first()
        walker.axes = [walker.draws.axes() for _ in walker.electrons]
    time_left = rules.duration
    while True:
        hops, energies = zip(*(operators.on_lattice(w.electrons, w.axes) for w in pack), strict=True)
        clocks = np.max([[sum(hop.rate for hop in own) for own in walkers] for walkers in hops], axis=0)
        time = -np.log(shared_uniform(draws)) / clocks.sum()
        for walker, energy in zip(pack, energies, strict=True):
            walker.wait(min(time, time_left), energy)
        if time >= time_left:
            return
        time_left -= time
        i = choose(clocks, clocks.sum() * shared_uniform(draws))
        for walker, own in zip(pack, hops, strict=True):
            if walker.hop(i, own[i], clocks[i]):
                walker.idle[i] = 0.0
            walker.axes[i] = walker.draws.axes()


def propagate_by_diffusion(operators, pack, diffusion):
    """`diffusion` sums what `Walker.diffuse` returns, over the whole run."""
    tau, electrons = operators.rules.step, range(len(pack[0].electrons))

    def measure():
        """An electron gets random numbers for its spheres if it has a sphere in any walker."""
        in_cores = [i for i in electrons if any(operators.spheres(walker.electrons, i) for walker in pack)]
        for walker, i in itertools.product(pack, in_cores):
            walker.axes[i] = walker.draws.axes()
        return in_cores, [walker.branching_energy() for walker in pack]

    in_cores, before = measure()
    for _ in range(round(operators.rules.duration / tau)):
        for walker in pack:
            for i in in_cores:
                walker.t_move(i)
            for i in electrons:
                diffusion += walker.diffuse(i)
        in_cores, after = measure()
        effective_tau = tau * diffusion[0] / diffusion[1]
        for walker, (_, old), (energy, new) in zip(pack, before, after, strict=True):
            walker.weight *= np.exp(-effective_tau * (old + new) / 2)
            walker.record(walker.weight * tau, energy)
        before = after


def comb(weights, offset):
    """Eq. 24, with one random number: the walkers under evenly spaced teeth."""
    return [choose(weights, (k + offset) * np.mean(weights)) for k in range(len(weights))]


def generations(operators, seeds, electrons):
    """Yields the walkers at the end of each generation, and those of them that start the next.

    `electrons` is (walkers, electrons, 3). The packs take turns with the generators, one for each seed.
    """
    draws, diffusion = [Draws(seed) for seed in seeds], np.zeros(2)
    starts = [(own, np.zeros(len(own))) for own in electrons]
    while True:
        walkers = [Walker(operators, draws[k % len(draws)], *start) for k, start in enumerate(starts)]
        for first in range(0, len(walkers), len(draws)):
            pack = walkers[first : first + len(draws)]
            if operators.rules.on_lattice:
                propagate_on_lattice(operators, pack)
            else:
                propagate_by_diffusion(operators, pack, diffusion)
        parents = [walkers[k] for k in comb([walker.weight for walker in walkers], shared_uniform(draws))]
        yield walkers, parents
        starts = [(parent.electrons, parent.idle) for parent in parents]
