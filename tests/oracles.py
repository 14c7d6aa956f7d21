"""Brute force, from the definitions, with nothing of roc_jax but a problem's data."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.integrate
import scipy.linalg
import scipy.optimize
import scipy.stats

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
        size = np.linalg.norm(gradient) * np.linalg.norm(direction)
        # Where the function is flat, a short difference holds nothing but its rounding errors.
        # A long one may cross a bound, past which another plan gives other last digits.
        errors = []
        for step in (1e-5,) if size > 1e-7 else (1e-2, 1e-3):
            plus, minus = (function(amplitudes + h * direction)[0] for h in (step, -step))
            errors.append(abs((plus - minus) / (2 * step) - np.sum(gradient * direction)))
        assert min(errors) < tolerance * size + 1e-10


# ---- Any problem: every target, noise and line.


def step_response(response, time):
    """Return a line's output at some time after a unit step."""
    if isinstance(response, roc.GaussianResponse):
        return scipy.stats.norm.cdf(time, 4 * response.width, response.width)
    if time < 0:
        return 0.0
    if isinstance(response, roc.LowPass):
        return 1 - np.exp(-time / response.time_constant)
    if isinstance(response, roc.StepResponse):
        return np.interp(time, response.times, response.values, left=0)
    return 1.0


def behind_the_line(problem, amplitudes):
    """Return a problem without a line, and the amplitudes that the device feels in its slices."""
    line = problem.line
    if line is None:
        return problem, amplitudes
    slice_length = problem.duration / problem.slices
    settling_slices = int(np.ceil(round(line.settle / slice_length, 9)))
    steps = line.oversample * (problem.slices + settling_slices)
    step = slice_length / line.oversample

    def mean_over_step(response, index):
        kinks = np.array(getattr(response, "times", [])) / step - index
        return scipy.integrate.quad(
            lambda s: step_response(response, (index + s) * step),
            *(0, 1),
            points=kinks[(kinks > 0) & (kinks < 1)],
            epsabs=1e-13,
            epsrel=1e-13,
        )[0]

    # The pulse is a sum of jumps, one at each edge of a slice.
    jumps, felt = np.diff(amplitudes, axis=0, prepend=0, append=0), []
    lags = np.arange(steps)[:, None] - line.oversample * np.arange(len(jumps))
    for name, sizes in zip(problem.system.names, jumps.T, strict=True):
        response = line.response.get(name) if isinstance(line.response, dict) else line.response
        means = {lag: mean_over_step(response, lag) for lag in range(-1, steps)}
        # Nothing arrives before it is sent, so a Gaussian's early tail (3e-5 of it) is cut off.
        arrived = np.vectorize(means.get)(lags.clip(-1)) - means[-1]
        felt.append(arrived @ sizes)
    for column, control in enumerate(problem.system.controls):
        if control.constant:  # It passes unchanged, and stays on while the line settles.
            felt[column] = np.pad(
                amplitudes[:, column].repeat(line.oversample),
                (0, line.oversample * settling_slices),
                mode="edge",
            )
    bare = roc.Problem(
        problem.system, problem.target, problem.noise, duration=steps * step, slices=steps
    )
    return bare, np.transpose(felt)


def dyson_term(problem, amplitudes, couplings):
    """Return the coefficient of ε₁ε₂… in U(T), where εₙ multiplies the nth of some couplings.

    It integrates Schrödinger's equation for the coefficient of each subset of the εₙ. A subset is
    numbered by its bits. Without couplings the result is U(T).
    """
    size, step = problem.system.dimension, problem.duration / problem.slices
    terms = np.zeros((2 ** len(couplings), size, size), complex)
    terms[0] = np.eye(size)
    # The integrator has one absolute tolerance, so each εₙ takes the unit that makes its term O(1).
    units = [largest_area(problem, amplitudes, each.operator) or 1.0 for each in couplings]
    for index, row in enumerate(amplitudes):

        def slope(s, flat, index=index, row=row):
            time, now = (index + s) * step, flat.reshape(-1, size, size)
            change = (problem.system.drift + drive(problem, row, time)) @ now
            for bit, (each, unit) in enumerate(zip(couplings, units, strict=True)):
                operator = coupled(problem, each.operator, each.carrier, row, time) / unit
                subsets = np.flatnonzero(np.arange(len(now)) & 1 << bit)
                change[subsets] += operator @ now[subsets - (1 << bit)]
            return -1j * step * change.ravel()

        solution = scipy.integrate.solve_ivp(
            slope, (0, 1), terms.ravel(), "DOP853", [1], rtol=1e-12, atol=1e-13
        )
        terms = solution.y.reshape(terms.shape)
    return terms[-1] * math.prod(units)


def largest_area(problem, amplitudes, operator):
    """Return a bound on ‖∫Ẽ dt‖: the size that a line has if nothing cancels."""
    if not isinstance(operator, roc.ControlGain):
        return problem.duration * np.linalg.norm(operator, 2)
    norms = [np.linalg.norm(control.operator, 2) for control in problem.system.controls]
    return problem.duration * np.mean(abs(amplitudes) @ norms)


def variance(states, along):
    """Return var(A) for `states` = U A S and `along` = U S."""
    k = along.shape[1]
    return np.sum(abs(states - np.vdot(along, states) / k * along) ** 2) / k


def leakage(states, span):
    """Return the weight of some states outside of a span."""
    return np.sum(abs(states - span @ (span.conj().T @ states)) ** 2) / span.shape[1]


def with_best_z_phases(goal, final, free_qubits):
    """Return the goal's matrix after the Z rotations that fit `final` best, by a blind search."""
    size = len(goal)
    bits = np.array(list(itertools.product((0, 1), repeat=size.bit_length() - 1)))[:, free_qubits]

    def rotated(phases):
        return np.exp(1j * bits @ phases)[:, None] * goal

    def loss(phases):
        return -(abs(np.vdot(rotated(phases), final)) ** 2)

    starts = itertools.product((0.3, 2.4, 4.5), repeat=len(free_qubits))
    fits = [scipy.optimize.minimize(loss, start, jac="3-point", tol=1e-9) for start in starts]
    return rotated(min(fits, key=lambda fit: fit.fun).x)


def whole_state(problem, ket):
    """Return a state as a column, whether it was given over the subspace or over the system."""
    subspace = problem.system.subspace
    return (subspace @ ket if len(ket) == subspace.shape[1] else ket)[:, None]


def goal_states(problem, final):
    """Return where the inputs should end, for every target but sensing."""
    target, subspace = problem.target, problem.system.subspace
    if isinstance(target, roc.Memory):
        return subspace
    if isinstance(target, roc.StateTransfer):
        return whole_state(problem, target.final)
    own_gate, spectators = getattr(target, "gate", target), getattr(target, "spectators", 0)
    matrix = np.kron(own_gate.matrix, np.eye(2**spectators))
    qubits = len(matrix).bit_length() - 1
    free_qubits = list(range(0 if own_gate.virtual_z else qubits - spectators, qubits))
    if free_qubits:
        matrix = with_best_z_phases(matrix, subspace.conj().T @ final, free_qubits)
    return subspace @ matrix


def best_response(problem):
    """Return (½ Δ ∫|cos(ωt + φ)| dt)², the response that no sensor exceeds."""
    target, carrier = problem.target, problem.target.carrier or roc.Carrier(0)
    angle, zeros = carrier.frequency * problem.duration, np.zeros(0)
    if angle:
        lobes = np.arange(-int(abs(angle)) - 4, int(abs(angle)) + 4)
        zeros = (np.pi * (lobes + 0.5) - carrier.phase) / angle
    mean = scipy.integrate.quad(
        lambda s: abs(wave(carrier, s * problem.duration)),
        *(0, 1),
        points=zeros[(zeros > 0) & (zeros < 1)],
        limit=500,
    )[0]
    return (np.ptp(np.linalg.eigvalsh(target.operator)) * mean * problem.duration / 2) ** 2


def table_correlation(table, lags):
    """Return Cₐ_b(τ) of a `SpectrumTable`, by Gauss's rule between its rows."""
    axis = table.frequencies * (2 * np.pi if table.frequency == "ordinary" else 1)
    values = table.values * table.scale**2 / (2 if table.sided == "one" else 1)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    total = 0
    for (start, left), (end, right) in itertools.pairwise(zip(axis, values, strict=True)):
        omega = start + (end - start) * (nodes + 1) / 2
        if values.ndim == 1 and min(start, left, right) > 0:
            density = left * (omega / start) ** (np.log(right / left) / np.log(end / start))
        else:
            density = left + np.multiply.outer((nodes + 1) / 2, right - left)
        waves = np.exp(1j * np.outer(lags, omega)) * weights * (end - start) / 2
        total += np.tensordot(waves, density, 1).real / np.pi
    return total if values.ndim == 3 else total[:, None, None]


def covariance_on_grid(noise, cell, count):
    """Return ⟨εₐ(t₁) ε_b(t₂)⟩ on a grid of cells, with a row for each pair (a, t₁)."""
    lags = cell * np.arange(count)
    spectrum = roc.White(noise.rate) if isinstance(noise, roc.Lindblad) else noise.spectrum
    if isinstance(spectrum, roc.White):
        by_lag = (spectrum.level / cell * (lags == 0))[:, None, None]
    elif isinstance(spectrum, roc.SpectrumTable):
        by_lag = table_correlation(spectrum, lags)
    else:
        by_lag = correlation_of(spectrum)(lags)[:, None, None]
    if getattr(noise, "correlation", None) is not None:
        by_lag = by_lag * noise.correlation
    sources = range(by_lag.shape[1])
    return np.block(
        [
            [scipy.linalg.toeplitz(by_lag[:, a, b], by_lag[:, b, a]) for b in sources]
            for a in sources
        ]
    )


class Line(NamedTuple):
    """A line of the budget, the part of it that leaks, and its size if nothing were to cancel."""

    infidelity: float
    leakage: float
    uncancelled: float


class BruteForceBudget:
    """Every line of a budget, for a problem without terms, ensembles or jumps."""

    weights, is_signed = np.ones(1), False

    def __init__(self, problem, amplitudes, cells):
        self.top = problem.truncation and problem.truncation.top
        self.problem, self.amplitudes = behind_the_line(problem, amplitudes)
        self.fine = Toggling(self.problem, self.amplitudes, cells)
        self.inputs = problem.system.subspace
        if isinstance(problem.target, roc.StateTransfer | roc.Sensing):
            self.inputs = whole_state(problem, problem.target.initial)
        self.final = self.fine.end @ self.inputs

    def noiseless(self):
        target = self.problem.target
        if isinstance(target, roc.Sensing):
            signal = dyson_term(self.problem, self.amplitudes, [target]) @ self.inputs
            shortfall = 1 - variance(signal, self.final) / best_response(self.problem)
            return Line(shortfall, shortfall, 1.0)
        goal = goal_states(self.problem, self.final)
        overlap = np.vdot(goal, self.final) / goal.shape[1]
        return Line(1 - abs(overlap) ** 2, leakage(self.final, goal), 1.0)

    def top_population(self):
        states = (self.fine.frames @ self.inputs)[:, self.top]
        return np.sum(abs(states) ** 2, axis=1).mean()

    def line(self, noise):
        if isinstance(noise, roc.Static):
            return self._static([noise.name])
        if isinstance(noise, roc.HigherOrder):
            return self._static(noise.noises)
        return self._fluctuating(noise)

    def _static(self, names):
        by_name = {noise.name: noise for noise in self.problem.noise}
        noises = [by_name[name] for name in names]
        # The coefficient of ε₁ε₂ is twice that of ε² if both stand for the same noise.
        orderings = math.prod(math.factorial(names.count(name)) for name in set(names))
        size = math.prod(noise.rms for noise in noises) / orderings
        states = size * dyson_term(self.problem, self.amplitudes, noises) @ self.inputs
        areas = [largest_area(self.problem, self.amplitudes, noise.operator) for noise in noises]
        uncancelled = (size * math.prod(areas)) ** 2
        return Line(variance(states, self.final), leakage(states, self.final), uncancelled)

    def _fluctuating(self, noise):
        fine, inputs, k = self.fine, self.inputs, self.inputs.shape[1]
        couplings = noise.couplings
        covariance = covariance_on_grid(noise, fine.cell, len(fine.times))
        acted = np.array([fine.operator(c.operator, c.carrier) @ inputs for c in couplings])
        global_phase = np.einsum("ij,atij->at", inputs.conj(), acted)[..., None, None] / k

        def double_integral(states):
            vectors = states.reshape(covariance.shape[0], -1) * fine.cell
            return np.vdot(vectors, covariance @ vectors).real / k

        areas = [largest_area(self.problem, self.amplitudes, c.operator) for c in couplings]
        return Line(
            infidelity=double_integral(acted - global_phase * inputs),
            leakage=double_integral(acted - inputs @ inputs.conj().T @ acted),
            uncancelled=abs(covariance).mean() * sum(areas) ** 2,
        )
