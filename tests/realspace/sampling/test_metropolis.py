import numpy as np
import pytest

from qmcforce.kernels.lanes import plain
from tests.probes import OTHER_FORMS, Probe


@pytest.mark.parametrize(
    "name",
    ["water", "overlapping cores", "one electron", "twisted cell", "one core only, per atom", *OTHER_FORMS],
)
def test_fast_updates_take_the_same_moves_as_recomputing_everything(name):
    probe = Probe.named(name)
    reading, twin = probe.run(sweeps=5), probe.twin()
    normals, uniforms = plain(reading.randoms.normals)[0], plain(reading.randoms.uniforms)[0]

    def density(electrons):
        return abs(twin.psi(electrons)) ** 2 * (
            1 + reading.moves.epsilon_squared * twin.node_proximity(electrons)
        )

    def nearest_image(d):
        return d - np.rint(d @ reading.model.lattice.duals.T) @ reading.model.lattice.vectors

    def width(position, step):
        d = nearest_image(position - probe.positions)
        return step * np.sqrt(((d * d).sum(axis=1) + reading.moves.squared_cores).min())

    def proposal(start, end, step):
        return np.exp(-np.sum((end - start) ** 2) / (2 * width(start, step) ** 2)) / width(start, step) ** 3

    for walker in (0, 3, 7):
        electrons = probe.electrons[walker].copy()
        for sweep, step in enumerate(reading.randoms.steps[0]):
            for i in range(len(electrons)):
                trial = electrons.copy()
                trial[i] += width(electrons[i], step) * normals[sweep, i, :, walker]
                forward, back = proposal(electrons[i], trial[i], step), proposal(trial[i], electrons[i], step)
                if uniforms[sweep, i, walker] < density(trial) * back / (density(electrons) * forward):
                    electrons = trial
        np.testing.assert_allclose(nearest_image(reading.electrons[walker] - electrons), 0, atol=1e-10)
    assert 0.1 < reading.batch.acceptance.mean() < 0.9
