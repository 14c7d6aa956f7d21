"""The examples in the public docstrings."""

import doctest

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import roc_jax as roc

PUBLIC = {
    prefix + name: getattr(module, name)
    for prefix, module in (("", roc), ("models.", roc.models), ("plot.", roc.plot))
    for name in module.__all__
    if name not in ("models", "plot")
}


def examples_of(name):
    names = {"roc": roc, "np": np, "jax": jax, "jnp": jnp}
    found = doctest.DocTestFinder().find(PUBLIC[name], name, globs=names)
    return [each for each in found if each.examples]


@pytest.mark.parametrize("name", [name for name in PUBLIC if examples_of(name)])
def test_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in examples_of(name):
        runner.run(example)
    plt.close("all")
    assert runner.failures == 0


def test_every_verb_and_main_class_has_an_example():
    verbs = [name for name in roc.__all__ if name in PUBLIC and name.islower()]
    main = ["System", "Control", "Problem", "Pulse", "Gate", "Static", "Correlated", "Result"]
    assert not [name for name in verbs + main if not examples_of(name)]
