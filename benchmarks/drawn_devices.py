"""Devices drawn at random, of kinds that users bring. Nothing in roc-jax was tuned on them."""

import functools
from collections.abc import Callable

import numpy as np

import roc_jax as roc

TAU = 2 * np.pi
PAULIS = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
Random = np.random.Generator


def _on_site(operator: np.ndarray, site: int, sizes: list[int]) -> np.ndarray:
    factors = [operator if place == site else np.eye(size) for place, size in enumerate(sizes)]
    return functools.reduce(np.kron, factors)


def _hermitian(random: Random, size: int) -> np.ndarray:
    entries = random.normal(size=(size, size)) + 1j * random.normal(size=(size, size))
    matrix = entries + entries.conj().T
    return matrix / np.linalg.norm(matrix, 2)


def _posed(random: Random, system: roc.System, noisy: list[np.ndarray], step: float) -> roc.Problem:
    """Add a random gate, and one to four noises of any kind on the operators `noisy`."""
    slices = int(random.choice([40, 100, 250]))
    duration = slices * step
    noise: list = []
    for index in range(random.integers(1, 5)):
        name, operator = f"noise {index}", noisy[random.integers(len(noisy))]
        rms = 0.03 / duration
        kinds = [
            roc.Static(name, operator, rms),
            roc.Static(name, roc.ControlGain(), 0.01),
            roc.Correlated(name, operator, roc.White(rms**2 * duration)),
            roc.Correlated(name, operator, roc.Lorentzian(rms, 5 / duration)),
            roc.Correlated(name, operator, roc.PowerLaw(rms, 0.01 / duration, 1 / step)),
            roc.Lindblad(name, np.triu(operator), 1e-3 / duration),
        ]
        noise.append(kinds[random.integers(len(kinds))])
    gate = np.linalg.eigh(_hermitian(random, system.subspace.shape[1]))[1]
    return roc.Problem(system, roc.Gate(gate), noise, duration=duration, slices=slices)


def qudit(random: Random) -> roc.Problem:
    """Full matrices without any structure, and up to five controls."""
    size = int(random.choice([2, 3, 4, 6, 8, 12, 20]))
    controls = [
        roc.Control(f"u{index}", _hermitian(random, size), (-1, 1))
        for index in range(random.integers(1, 6))
    ]
    levels = list(range(min(size, random.choice([2, 4, 20]))))
    system = roc.System(random.choice([0.5, 5]) * _hermitian(random, size), controls, levels)
    return _posed(random, system, [_hermitian(random, size) for _ in range(3)], step=0.4)


def spins(random: Random) -> roc.Problem:
    """Two to five spins with Ising couplings, driven together or each on its own."""
    count = int(random.integers(2, 6))
    x, y, z = ([_on_site(each, site, [2] * count) / 2 for site in range(count)] for each in PAULIS)
    drift = sum(random.normal(0, 2) * each for each in z)
    drift += sum(random.uniform(0.2, 1) * z[site] @ z[site + 1] for site in range(count - 1))
    drives = [sum(x), sum(y)] if random.random() < 0.5 else [*x, *y]
    controls = [roc.Control(f"u{index}", each, (-3, 3)) for index, each in enumerate(drives)]
    return _posed(random, roc.System(drift, controls), z, step=0.15)


def transmons(random: Random) -> roc.Problem:
    """One to three transmons in a rotating frame, with drives or fluxes. Time is in ns."""
    count, levels = int(random.integers(1, 4)), int(random.integers(3, 5))
    ladder = np.diag(np.sqrt(np.arange(1, levels)), 1)
    lowering = [_on_site(ladder, site, [levels] * count) for site in range(count)]
    numbers = [each.T @ each for each in lowering]
    drift = sum(random.normal(0, 0.15) * n - 0.13 * (n @ n - n) for n in numbers)
    for left, right in zip(lowering, lowering[1:], strict=False):
        drift += 0.01 * (left.T @ right + right.T @ left)
    controls = []
    for site, (a, n) in enumerate(zip(lowering, numbers, strict=True)):
        if site and random.random() < 0.5:
            controls.append(roc.Control(f"flux {site}", n, (-0.3 * TAU, 0.3 * TAU)))
        else:
            controls.append(roc.Control(f"x {site}", (a + a.T) / 2, (-0.6, 0.6)))
            controls.append(roc.Control(f"y {site}", 1j * (a.T - a) / 2, (-0.6, 0.6)))
    computational = np.flatnonzero(np.max([n.diagonal() for n in numbers], axis=0) < 1.5)
    system = roc.System(TAU * drift, controls, list(computational))
    return _posed(random, system, [*numbers, lowering[0] + lowering[0].T], random.choice([0.25, 1]))


KINDS = qudit, spins, transmons


def drawn(seed: int) -> Callable[[], roc.Problem]:
    """Return the maker of one device, named for its kind and seed."""
    kind = KINDS[seed % len(KINDS)]

    def device() -> roc.Problem:
        return kind(np.random.default_rng(seed))

    device.__name__ = f"{kind.__name__} {seed}"
    return device
