"""A law of one's own: the impedance law with a dead band, which spares the inverters small moves.

It runs in the service that leads a cluster, and sees only what that service sees.
"""

from varmesh.circuits import laplacian

DEAD_BAND_KVAR = 2.0


def law(cluster):
    """Offline: called for each cluster, and again when its members change."""
    admittance = laplacian(cluster.impedance_pu)

    def step(phasors):
        """Online: one per-unit phasor for each member in, one change in kvar for each out."""
        mean = sum(phasors) / len(phasors)
        currents = [sum(y * u for y, u in zip(row, phasors, strict=True)) for row in admittance]
        deltas = [1000 * (current * mean.conjugate()).imag for current in currents]
        worthwhile = max(map(abs, deltas)) > DEAD_BAND_KVAR
        return deltas if worthwhile else [0.0] * len(deltas)

    return step
