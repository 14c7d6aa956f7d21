"""Brute force for any problem, with terms, ensembles, jumps, observables and mixtures.

It integrates the Schrödinger or the Lindblad equation at every member of the ensembles. A power of
a noise ε is found by Cauchy's formula: the equation is solved for complex ε on a circle, and a
Fourier transform picks out the coefficient. So no derivative of a user's function is ever formed.
"""

import collections
import functools
import itertools
import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.integrate
import scipy.optimize
from oracles import (
    Line,
    behind_the_line,
    best_response,
    covariance_on_grid,
    leakage,
    variance,
    wave,
    whole_state,
)

import roc_jax as roc

# A circle's radius turns the state by about this angle. The power n + N is mistaken for the power n
# on a circle of N points, so the angle to the power N is the relative error.
CIRCLE_ANGLE, FEWEST_POINTS = 0.1, 8

compiled = functools.cache(jax.jit)  # A user's function is called thousands of times.


class Displaced(NamedTuple):
    """A noise's coupling, or an ensemble, and its values of ε. They have the axes of `Device`."""

    coupling: object
    values: np.ndarray


def matrix_of(operator):
    return operator.operator if isinstance(operator, roc.Term) else operator


def acts_on_controls(coupling):
    return isinstance(coupling.operator, roc.ControlGain | roc.ControlShift)


def commutator(matrix):
    """Return ρ → −i [matrix, ρ], for a ρ that is flattened row by row."""
    identity = np.eye(len(matrix))
    return -1j * (np.kron(matrix, identity) - np.kron(identity, matrix.T))


def dissipator(jump):
    identity, loss = np.eye(len(jump)), jump.conj().T @ jump
    return np.kron(jump, jump.conj()) - (np.kron(loss, identity) + np.kron(identity, loss.T)) / 2


def circle(radius, points):
    return radius * np.exp(2j * np.pi * np.arange(points) / points)


class Device:
    """The equation of motion y′ = G(t) y, for kets or for flattened density matrices.

    Whatever depends on ε has the leading axes (members, points), with a point for each set of ε.
    """

    def __init__(self, problem, amplitudes, on_density_matrices):
        bare, self.felt = behind_the_line(problem, amplitudes)
        self.system, self.duration = problem.system, bare.duration
        self.step, self.on_density_matrices = bare.step, on_density_matrices
        self.generator_of = commutator if on_density_matrices else lambda matrix: -1j * matrix
        ensembles = [noise for noise in problem.noise if isinstance(noise, roc.Ensemble)]
        members = np.array(list(itertools.product(*(each.values for each in ensembles))))
        weights = itertools.product(*(each.weights for each in ensembles))
        self.weights = np.array([math.prod(each) for each in weights], float)
        self.ensembles = [Displaced(each, members[:, [n]]) for n, each in enumerate(ensembles)]

    def _amounts(self, displaced, kind, name):
        """Return the values of each gain, or of each shift, that acts on a control."""
        return [
            values
            for coupling, values in displaced
            if isinstance(coupling.operator, kind)
            and name in (coupling.operator.controls or self.system.names)
        ]

    def member_amplitudes(self, row):
        return {
            name: u * math.prod(1 + g for g in self._amounts(self.ensembles, roc.ControlGain, name))
            + sum(self._amounts(self.ensembles, roc.ControlShift, name))
            for name, u in zip(self.system.names, row, strict=True)
        }

    def _noisy_amplitudes(self, row, noises):
        return {
            name: u * (1 + sum(self._amounts(noises, roc.ControlGain, name)))
            + sum(self._amounts(noises, roc.ControlShift, name))
            for name, u in self.member_amplitudes(row).items()
        }

    @staticmethod
    def envelope(operator, amplitudes, time):
        if not isinstance(operator, roc.Term):
            return 1.0
        return np.asarray(compiled(operator.function)(amplitudes, np.asarray(time, float)))

    def hamiltonian(self, row, time, noises=()):
        """Return the pairs (coefficient, matrix) that add up to H."""
        u = self._noisy_amplitudes(row, noises)
        parts = [(1.0, self.system.drift)]
        for control in self.system.controls:
            if control.operator is not None:
                parts.append((u[control.name] * wave(control.carrier, time), control.operator))
        parts += [(self.envelope(term, u, time), term.operator) for term in self.system.terms]
        for coupling, values in (*self.ensembles, *noises):
            if not acts_on_controls(coupling):
                factor = wave(coupling.carrier, time) * self.envelope(coupling.operator, u, time)
                parts.append((values * factor, matrix_of(coupling.operator)))
        return parts

    def evolve(self, initial, noises=(), cells=1):
        """Return y in the middle of each of `cells` cells per step, and y(T)."""
        points = max([1] + [values.size for _, values in noises])
        axes, jumps = (len(self.weights), points), self.system.jumps
        matrices = [matrix for _, matrix in self.hamiltonian(self.felt[0], 0.0, noises)]
        generators = [*map(self.generator_of, matrices), *(dissipator(matrix_of(j)) for j in jumps)]
        generators = np.array(generators)
        now, found = np.broadcast_to(initial + 0j, axes + initial.shape), []
        shape, coefficients = now.shape, np.zeros((*axes, len(generators)), complex)

        def slope(s, flat, index, row):
            # A function that jumps at the edge of a step is read on this step's side of it.
            time = (index + min(max(s, 1e-12), 1 - 1e-12)) * self.step
            factors = [factor for factor, _ in self.hamiltonian(row, time, noises)]
            factors += [self.envelope(j, self.member_amplitudes(row), time) ** 2 for j in jumps]
            for n, factor in enumerate(factors):
                coefficients[..., n] = factor
            return self.step * (np.tensordot(coefficients, generators, 1) @ flat.reshape(shape))

        for index, row in enumerate(self.felt):
            solution = scipy.integrate.solve_ivp(
                lambda s, flat, index=index, row=row: slope(s, flat, index, row).ravel(),
                (0, 1),
                now.ravel(),
                "DOP853",
                np.r_[(np.arange(cells) + 0.5) / cells, 1],
                rtol=1e-12,
                atol=1e-13,
            )
            *inner, now = solution.y.T.reshape(-1, *shape)
            found += inner
        return np.array(found), now

    def on_grid(self, cells):
        """Return the amplitudes and the times of the cells, on an axis before the usual two."""
        rows = np.repeat(self.felt, cells, axis=0).T[..., None, None]
        return rows, (np.arange(rows.shape[1])[:, None, None] + 0.5) * self.step / cells

    def hamiltonian_coefficient(self, couplings, cells):
        """Return the coefficient of the product of some couplings' ε in H, by cell and member."""
        noises, pick = self.circles(couplings)
        rows, times = self.on_grid(cells)
        axes = (len(times), len(self.weights), len(pick))
        return sum(
            np.multiply.outer(np.broadcast_to(factor, axes) @ pick, matrix)
            for factor, matrix in self.hamiltonian(rows, times, noises)
        )

    def area(self, coupling):
        """Return about the largest angle by which a unit of ε turns the state."""
        rows, times = self.on_grid(4)
        unit = 1e-6 * (abs(self.felt).max() or 1 / self.step)
        if not isinstance(coupling.operator, roc.ControlShift):
            unit = 1e-6 if acts_on_controls(coupling) else 1 / self.step
        # An imaginary ε shows the derivative in the imaginary part, however small that is.
        parts = self.hamiltonian(rows, times, [Displaced(coupling, np.array([1e-9j * unit]))])
        slope = sum(np.abs(np.imag(f)).max() * np.linalg.norm(matrix, 2) for f, matrix in parts)
        return self.duration * slope / (1e-9 * unit)

    def circles(self, couplings):
        """Return values of ε, and the weights on them that pick the coefficient of the product.

        `couplings` holds a pair (coupling, typical ε) for each factor of the product.
        """
        powers = collections.Counter(id(coupling) for coupling, _ in couplings)
        distinct = list({id(coupling): (coupling, size) for coupling, size in couplings}.values())
        grids = np.meshgrid(*(circle(size, FEWEST_POINTS) for _, size in distinct))
        noises = [Displaced(c, grid.ravel()) for (c, _), grid in zip(distinct, grids, strict=True)]
        return noises, 1 / math.prod(v ** powers[id(c)] for c, v in noises) / grids[0].size


class Start(NamedTuple):
    """A member of the mixture: its probability, its inputs, and where they should end."""

    probability: float
    inputs: np.ndarray
    goal: np.ndarray | None


def outer_products(states):
    """Return the flattened |i⟩⟨j| of all pairs of states, as columns."""
    return np.kron(states, states.conj())


def free_phase_masks(target):
    """Return a gate's whole matrix, and for each free phase the states that it multiplies."""
    gate = getattr(target, "gate", target)
    size = len(gate.matrix)
    own = gate.levels or ([2] * (size.bit_length() - 1) if size in (2, 4, 8) else [size])
    others = []
    if isinstance(target, roc.BesideSpectators):
        others = list(np.broadcast_to(target.levels or 2, target.spectators))
    sizes = [*own, *others]
    digits = np.array(list(itertools.product(*map(range, sizes))))
    free = range(0 if gate.virtual_z else len(own), len(sizes))
    masks = [digits[:, site] == level for site in free for level in range(1, sizes[site])]
    return np.kron(gate.matrix, np.eye(math.prod(others))), np.array(masks, float)


def best_phase_factors(overlaps, masks):
    """Return the z that maximises z† Q z, by a blind search."""

    def loss(phases):
        z = np.exp(1j * phases @ masks)
        products = z.conj() * (overlaps @ z)
        return -products.sum().real, -2 * masks @ products.imag

    starts = np.random.default_rng(0).uniform(0, 2 * np.pi, (20, len(masks)))
    fits = [scipy.optimize.minimize(loss, start, jac=True, tol=1e-10) for start in starts]
    best = min(fits, key=lambda fit: fit.fun).x
    # The maximum is flat, so its slope locates it far better than its value does.
    if abs(loss(best)[1]).max() > 1e-15:  # On a flat loss this solver divides by zero.
        best = scipy.optimize.least_squares(lambda x: loss(x)[1], best, xtol=1e-15, gtol=None).x
    return np.exp(1j * best @ masks)


class GeneralBruteForce:
    """Every line of a budget, as a `Line` of arrays over the members of the ensembles."""

    def __init__(self, problem, amplitudes, cells, with_mixture=None):
        self.problem, self.cells, system, target = problem, cells, problem.system, problem.target
        self.inputs, self.probabilities = self._inputs()
        self.is_signed = bool(system.jumps) or not self._is_pure()
        self.device = Device(problem, amplitudes, on_density_matrices=self.is_signed)
        self.weights, self.cell = self.device.weights, self.device.step / cells
        frames, end = self.device.evolve(
            np.eye(system.dimension ** (1 + self.is_signed)), (), cells
        )
        self.frames, self.end = frames[:, :, 0], end[:, 0]
        goal = None if isinstance(target, roc.Sensing) else self._goal()
        self.starts = [Start(1.0, self.inputs, goal)]
        if system.mixture and (problem.count_mixture if with_mixture is None else with_mixture):
            self.starts = [
                Start(probability, self._carried(self.inputs, states), self._carried(goal, states))
                for probability, states in system.mixture
            ]

    # ---- The target

    def _inputs(self):
        target, subspace = self.problem.target, self.problem.system.subspace
        if not hasattr(target, "initial"):
            return subspace, np.full(subspace.shape[1], 1 / subspace.shape[1])
        if target.initial.ndim == 1:
            return whole_state(self.problem, target.initial), np.ones(1)
        probabilities, states = np.linalg.eigh(self._whole_matrix(target.initial))
        return states[:, probabilities > 1e-12], probabilities[probabilities > 1e-12]

    def _whole_matrix(self, matrix):
        subspace = self.problem.system.subspace
        return subspace @ matrix @ subspace.conj().T if len(matrix) == len(subspace.T) else matrix

    def _is_pure(self):
        """Tell whether the target takes kets to kets."""
        if not isinstance(self.problem.target, roc.Observable):
            return True
        *others, largest = np.linalg.eigvalsh(self.problem.target.projector)
        return len(self.probabilities) == 1 and np.allclose([*others, largest - 1], 0)

    def _goal(self):
        target, subspace = self.problem.target, self.problem.system.subspace
        if isinstance(target, roc.Memory):
            return subspace
        if isinstance(target, roc.StateTransfer):
            return whole_state(self.problem, target.final)
        if isinstance(target, roc.Observable):
            return np.linalg.eigh(self._whole_matrix(target.projector))[1][:, -1:]
        matrix, masks = free_phase_masks(target)
        if not len(masks):
            return subspace @ matrix
        # The fidelity is quadratic in the goal, which is a sum over the rows of the gate.
        parts = np.einsum("di,ij->idj", subspace, matrix)
        if self.is_signed:
            final = np.tensordot(self.weights, self.end, 1) @ outer_products(subspace)
            overlaps = [[np.vdot(np.kron(a, b.conj()), final) for b in parts] for a in parts]
        else:
            amplitudes = np.einsum("idj,mdj->mi", parts.conj(), self.end @ subspace)
            overlaps = amplitudes.T * self.weights @ amplitudes.conj()
        return subspace @ (best_phase_factors(np.array(overlaps), masks)[:, None] * matrix)

    def _carried(self, states, member):
        """Return the counterpart of some states in a member of the mixture."""
        subspace = self.problem.system.subspace
        if states is None or leakage(states, subspace) > 1e-12:
            return states
        return member @ subspace.conj().T @ states

    def _forms(self, start):
        """Return the A and B for which Tr(A Φ) is the fidelity, and Tr(B Φ) what has not leaked."""
        state = (start.inputs * self.probabilities @ start.inputs.conj().T).ravel()
        if isinstance(self.problem.target, roc.Observable):
            projector = self._whole_matrix(self.problem.target.projector)
            return np.array([np.outer(state, projector.ravel().conj())] * 2)
        fidelity = outer_products(start.inputs) @ outer_products(start.goal).conj().T
        kept = np.outer(state, (start.goal @ start.goal.conj().T).ravel().conj())
        return np.array([fidelity / start.inputs.shape[1] ** 2, kept])

    def _lost(self, channels):
        """Return −fidelity and −(what has not leaked) for channels, or for changes of them."""
        forms = sum(start.probability * self._forms(start) for start in self.starts)
        return -np.einsum("fij,...ji->f...", forms, channels).real

    def _over_kets(self, figures):
        """Average `figures(member, start)` over the mixture, and stack them over the members."""
        return np.transpose(
            [
                sum(start.probability * np.array(figures(member, start)) for start in self.starts)
                for member in range(len(self.weights))
            ]
        )

    def _errors(self, ends):
        """Return the infidelity and the leakage of a propagator or a channel for each member."""
        if self.is_signed:
            return 1 + self._lost(ends)

        def figures(member, start):
            final = ends[member] @ start.inputs
            overlap = np.vdot(start.goal, final) / final.shape[1]
            return 1 - abs(overlap) ** 2, leakage(final, start.goal)

        return self._over_kets(figures)

    # ---- The lines

    def noiseless(self):
        target = self.problem.target
        if not isinstance(target, roc.Sensing):
            return Line(*self._errors(self.end), 1.0)
        spread, _ = self._variances(self._coefficient([self._sized(target)]))
        played = self.problem.replace(duration=self.device.duration, line=None, instrument=None)
        shortfall = 1 - spread / best_response(played)
        return Line(shortfall, shortfall, 1.0)

    def population(self, levels):
        """Return the population of some levels, averaged over time, for each member."""
        dimension = self.problem.system.dimension
        counter = levels if levels.ndim == 2 else np.diag(np.isin(range(dimension), levels))
        state = sum(
            start.probability * start.inputs * self.probabilities @ start.inputs.conj().T
            for start in self.starts
        )
        if self.is_signed:
            mean = (self.frames.mean(0) @ state.ravel()).reshape(-1, dimension, dimension)
        else:
            mean = np.mean(self.frames @ state @ self.frames.conj().swapaxes(2, 3), axis=0)
        return np.einsum("ij,mji->m", counter, mean).real

    def top_population(self):
        return self.population(self.problem.truncation.top)

    def line(self, noise):
        if isinstance(noise, roc.Forbidden):
            cost = noise.weight * self.population(noise.levels)
            return Line(cost, cost, noise.weight)
        if isinstance(noise, roc.Static):
            return self._static([noise])
        if isinstance(noise, roc.HigherOrder):
            by_name = {each.name: each for each in self.problem.noise}
            return self._static([by_name[name] for name in noise.noises])
        if isinstance(noise, roc.Lindblad):
            return self._lindblad(noise)
        return self._correlated(noise)

    def _sized(self, coupling):
        """Return a coupling with the radius of its circle."""
        area = self.device.area(coupling)
        if isinstance(coupling.operator, roc.ControlGain):
            return coupling, CIRCLE_ANGLE / max(area, 1)
        if isinstance(coupling.operator, roc.ControlShift):
            # A function may bend on the scale of an amplitude, however flat it is at this one.
            return coupling, CIRCLE_ANGLE / max(area, self.device.step)
        return coupling, CIRCLE_ANGLE / (area or self.device.duration)

    def _coefficient(self, couplings):
        """Return the coefficient of the product of some ε in the propagator or the channel."""
        noises, pick = self.device.circles(couplings)
        _, ends = self.device.evolve(np.eye(self.end.shape[1]), noises)
        return np.einsum("p,mpij->mij", pick, ends)

    def _variances(self, changes):
        def figures(member, start):
            change, final = changes[member] @ start.inputs, self.end[member] @ start.inputs
            return variance(change, final), leakage(change, final)

        return self._over_kets(figures)

    def _static(self, noises):
        power = math.prod(noise.rms**2 for noise in noises)
        couplings = [self._sized(noise) for noise in noises]
        uncancelled = power * math.prod(CIRCLE_ANGLE / radius for _, radius in couplings) ** 2
        if self.is_signed:
            return Line(*power * self._lost(self._coefficient(2 * couplings)), uncancelled)
        return Line(*power * self._variances(self._coefficient(couplings)), uncancelled)

    def _first_order(self, generators):
        """Return the change of the channel for a small change of the generator in each cell."""
        toggled = np.linalg.solve(self.frames, generators @ self.frames)
        return self.end @ toggled.sum(0) * self.cell

    def _lindblad(self, noise):
        rows, times = self.device.on_grid(self.cells)
        envelope = self.device.envelope(noise.operator, self.device.member_amplitudes(rows), times)
        envelope = np.broadcast_to(envelope, (len(times), len(self.weights), 1))[..., None]
        jump = np.sqrt(noise.rate) * matrix_of(noise.operator)
        uncancelled = self.device.duration * np.mean(envelope**2) * np.linalg.norm(jump, 2) ** 2
        if self.is_signed:
            return Line(*self._lost(self._first_order(envelope**2 * dissipator(jump))), uncancelled)
        white = np.eye(len(times)) / self.cell
        return Line(*self._covariances([envelope * jump], white), uncancelled)

    def _covariances(self, operators, covariance):
        """Return ∬ C cov(Ẽ, Ẽ), and the part of it that leaks."""
        toggled = self.frames.conj().swapaxes(2, 3) @ np.array(operators) @ self.frames

        def figures(member, start):
            inputs, k = start.inputs, start.inputs.shape[1]
            acted = toggled[:, :, member] @ inputs
            global_phase = np.einsum("ij,atij->at", inputs.conj(), acted)[..., None, None] / k
            parts = acted - global_phase * inputs, acted - inputs @ inputs.conj().T @ acted
            vectors = [part.reshape(len(covariance), -1) * self.cell for part in parts]
            return [np.vdot(each, covariance @ each).real / k for each in vectors]

        return self._over_kets(figures)

    def _correlated(self, noise):
        couplings, count = [self._sized(each) for each in noise.couplings], len(self.frames)
        slopes = [self.device.hamiltonian_coefficient([each], self.cells) for each in couplings]
        covariance = covariance_on_grid(noise, self.cell, count)
        uncancelled = abs(covariance).mean() * sum(CIRCLE_ANGLE / r for _, r in couplings) ** 2
        if not self.is_signed:
            return Line(*self._covariances(slopes, covariance), uncancelled)

        as_generators = np.vectorize(commutator, signature="(d,d)->(n,n)")
        toggled = np.linalg.solve(self.frames, as_generators(slopes) @ self.frames) * self.cell
        later = np.tril(np.ones((count, count))) - np.eye(count) / 2
        ordered = covariance * np.tile(later, (len(couplings), len(couplings)))
        toggled = toggled.reshape(len(ordered), *self.end.shape)
        change = self.end @ np.sum(toggled @ np.tensordot(ordered, toggled, 1), axis=0)
        if not isinstance(noise.spectrum, roc.White):  # White noise enters linearised.
            pairs = itertools.combinations_with_replacement(enumerate(couplings), 2)
            mean_shift = sum(
                covariance[a * count, b * count]
                * self.device.hamiltonian_coefficient([first, second], self.cells)
                for (a, first), (b, second) in pairs
            )
            change += self._first_order(as_generators(mean_shift))
        return Line(*self._lost(change), uncancelled)

    # ---- To all orders

    def to_all_orders(self):
        """Return the mean infidelity and leakage over the members and all signs of static noise."""
        static = [noise for noise in self.problem.noise if isinstance(noise, roc.Static)]
        signs = np.array(list(itertools.product((1, -1), repeat=len(static))))
        noises = [Displaced(noise, noise.rms * signs[:, n]) for n, noise in enumerate(static)]
        _, ends = self.device.evolve(np.eye(self.end.shape[1]), noises)
        return np.mean([self._errors(each) for each in ends.swapaxes(0, 1)], axis=0) @ self.weights
