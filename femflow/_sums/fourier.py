"""Sums of Gaussians by non-uniform fast Fourier transforms."""

import numpy as np

from .._compiled import Array, thread_count

Gaussians = list[tuple[float, float]]  # the weight and the width of each Gaussian

_DECAY = 4.4  # a Gaussian is negligible beyond this many widths: e^(−4.4²) is 4e-9


def modes(points: Array, gaussians: Gaussians) -> tuple[Array, Array]:
    """Give, for each axis, a period that keeps the images apart, and its number of modes."""
    widths = [width for _, width in gaussians]
    period = np.ptp(points, axis=1) + _DECAY * max(widths)
    return period, 2 * np.ceil(period * _DECAY / (np.pi * min(widths))) + 1


def fourier_sum(points: Array, mass: Array, gaussians: Gaussians) -> Array:
    """Give the potential and its gradient, (1 + d, n), at ``points``, (d, n)."""
    import finufft

    d = len(points)
    period, counts = modes(points, gaussians)
    shape = tuple(int(count) for count in counts)
    angles = list((points - points.min(axis=1, keepdims=True)) * (2 * np.pi / period[:, None]))
    k = np.meshgrid(
        *[2 * np.pi / p * (np.arange(n) - n // 2) for p, n in zip(period, shape)],
        indexing="ij",
        sparse=True,
    )
    square = sum(axis**2 for axis in k)
    spectrum = sum(
        c * (np.pi * w * w) ** (d / 2) * np.exp(-square * w * w / 4) for c, w in gaussians
    )
    # One thread adds in a fixed order, so that a run can be repeated exactly.
    spread = finufft.Plan(1, shape, eps=1e-9, isign=-1, nthreads=1, upsampfac=2.0)
    spread.setpts(*angles)
    field = spread.execute(mass.astype(complex)) * spectrum / period.prod()
    # The results are real, so each transform carries two of them.
    parts = [field, *(1j * axis * field for axis in k), 0 * field][: d + 1 + (d + 1) % 2]
    threads = thread_count() if len(mass) > 50_000 else 1
    read = finufft.Plan(2, shape, len(parts) // 2, 1e-9, 1, nthreads=threads, upsampfac=2.0)
    read.setpts(*angles)
    packed = read.execute(np.array(parts[::2]) + 1j * np.array(parts[1::2])).reshape(-1, len(mass))
    return np.stack([packed.real, packed.imag], axis=1).reshape(-1, len(mass))[: d + 1]
