"""The sparse engine against brute force."""

import jax
import numpy as np
import pytest
from devices import random_problem
from oracles import assert_budget, assert_gradient

import roc_jax as roc

ENGINE = roc.SparseEngine()


def slope(problem, engine=ENGINE):
    # The weights lift the noises' share of the gradient to that of the noiseless error.
    objective = roc.Infidelity({noise.name: 1e3 for noise in problem.noise})
    return jax.jit(jax.value_and_grad(lambda u: objective(problem, u, engine)))


@pytest.mark.parametrize("case", [{"unit": 1e-9}, {"width": 12.0}, {"drift": 60.0, "controls": 1}])
def test_budget_matches_brute_force(case):
    assert_budget(*random_problem(3, **case), ENGINE, cells=200)


def test_gradient_matches_finite_differences_within_and_beyond_the_bounds():
    problem, amplitudes = random_problem(4, size=3)
    more = [roc.HigherOrder("shift", "gain"), roc.Lindblad("decay", np.eye(3, k=1), 1e-3)]
    function = slope(problem.replace(noise=[*problem.noise, *more]))
    for factor in (0.9, 0.0, 7.0):
        assert_gradient(function, factor * amplitudes)
