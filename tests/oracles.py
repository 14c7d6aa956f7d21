"""Brute force, from the definitions, with nothing of roc_jax but a problem's data."""

import numpy as np
import scipy.integrate
import scipy.linalg

import roc_jax as roc


def wave(carrier, time):
    return np.cos(carrier.frequency * time + carrier.phase) if carrier else 1.0


def drive(problem, amplitudes, time, names=()):
    pairs = zip(problem.system.controls, amplitudes, strict=True)
    named = [(c, u) for c, u in pairs if not names or c.name in names]
    return sum(u * wave(c.carrier, time) * c.operator for c, u in named)


def coupled(problem, operator, carrier, amplitudes, time):
    if isinstance(operator, roc.ControlGain):
        return drive(problem, amplitudes, time, operator.controls)
    return wave(carrier, time) * operator


def frames(problem, amplitudes, cells=1, shifts=None):
    """Return U(t) in the middle of each of `cells` cells per slice, and U(T)."""
    size, step = problem.system.dimension, problem.duration / problem.slices
    noise = {each.name: each for each in problem.noise}
    total, found = np.eye(size, dtype=complex), []
    points = np.r_[(np.arange(cells) + 0.5) / cells, 1]
    for index, row in enumerate(amplitudes):

        def slope(s, y, index=index, row=row):
            time = (index + s) * step
            h = problem.system.drift + drive(problem, row, time)
            for name, shift in (shifts or {}).items():
                h = h + shift * coupled(
                    problem, noise[name].operator, noise[name].carrier, row, time
                )
            return (-1j * step * h @ y.reshape(size, size)).ravel()

        solution = scipy.integrate.solve_ivp(
            slope, (0, 1), total.ravel(), "DOP853", points, rtol=1e-12, atol=1e-13
        )
        *inner, total = solution.y.T.reshape(-1, size, size)
        found += inner
    return np.array(found), total


def gate(problem, amplitudes, **shifts):
    return frames(problem, amplitudes, shifts=shifts)[1]


def infidelity(problem, unitary):
    states = problem.system.subspace
    overlap = np.trace(problem.target.matrix.conj().T @ states.conj().T @ unitary @ states)
    return 1 - abs(overlap / states.shape[1]) ** 2


class Toggling:
    """The toggling frame on a fine grid."""

    def __init__(self, problem, amplitudes, cells=60):
        self.problem, self.rows = problem, np.repeat(amplitudes, cells, axis=0)
        self.frames, self.end = frames(problem, amplitudes, cells)
        self.cell = problem.duration / len(self.rows)
        self.times = (np.arange(len(self.rows)) + 0.5) * self.cell
        self.lags = self.times[:, None] - self.times

    def operator(self, operator, carrier=None):
        pairs = zip(self.rows, self.times, strict=True)
        lab = np.array([coupled(self.problem, operator, carrier, *pair) for pair in pairs])
        return self.frames.conj().swapaxes(1, 2) @ lab @ self.frames

    def errors(self, operator, carrier=None):
        """Return vectors whose inner products are cov(Ẽ(t₁), Ẽ(t₂)) dt₁ dt₂."""
        states = self.problem.target.inputs(self.problem.system.subspace)
        k, acted = states.shape[1], self.operator(operator, carrier) @ states
        acted -= np.einsum("ij,tij->t", states.conj(), acted)[:, None, None] * states / k
        return acted.reshape(len(acted), -1) * self.cell / np.sqrt(k)

    def line(self, noise, correlation=None):
        errors = self.errors(noise.operator, noise.carrier)
        if isinstance(noise, roc.Static):
            return noise.rms**2 * np.sum(abs(errors.sum(0)) ** 2)
        if isinstance(noise, roc.Lindblad):
            return noise.rate * np.sum(abs(errors) ** 2) / self.cell
        if isinstance(noise.spectrum, roc.White):
            return noise.spectrum.level * np.sum(abs(errors) ** 2) / self.cell
        row = (correlation or correlation_of(noise.spectrum))(self.lags[:, 0])
        return np.sum(errors.conj() * (scipy.linalg.toeplitz(row) @ errors)).real


def correlation_of(spectrum):
    if isinstance(spectrum, roc.Lorentzian):
        rms, width, center = spectrum.rms, spectrum.width, spectrum.center
        return lambda lag: rms**2 * np.exp(-width * abs(lag)) * np.cos(center * lag)
    if isinstance(spectrum, roc.Exponentials):
        weights = spectrum.rms**2 * spectrum.weights / spectrum.weights.real.sum()
        return lambda lag: (np.exp(-np.outer(abs(lag), spectrum.rates)) @ weights).real
    omega = np.geomspace(spectrum.low, spectrum.high, 4001)
    omega = np.sqrt(omega[1:] * omega[:-1])
    power = omega ** (1 - spectrum.exponent)
    return lambda lag: spectrum.rms**2 * np.cos(np.outer(lag, omega)) @ power / power.sum()


def assert_budget(problem, amplitudes, engine=None, cells=60, noiseless=1e-8):
    """Hold each line to its stated tolerance."""
    budget, fine = roc.budget(problem, amplitudes, engine), Toggling(problem, amplitudes, cells)
    assert abs(budget["noiseless"] - infidelity(problem, fine.end)) < noiseless
    for noise in problem.noise:
        tolerance = 1e-3 if isinstance(noise, roc.Static) else 1e-2
        expected = fine.line(noise)
        assert abs(budget[noise.name] - expected) <= tolerance * expected + 1e-20, noise.name
    return budget


def assert_gradient(function, amplitudes, scale=1.0, tolerance=1e-6):
    """Compare `function`'s gradient with central differences, along random directions."""
    value, gradient = function(amplitudes)
    assert np.isfinite(value)
    for direction in np.random.default_rng(1).normal(size=(3, *amplitudes.shape)) * scale:
        plus, minus = (function(amplitudes + h * direction)[0] for h in (1e-5, -1e-5))
        size = np.linalg.norm(gradient) * np.linalg.norm(direction)
        assert abs((plus - minus) / 2e-5 - np.sum(gradient * direction)) < tolerance * size + 1e-10
