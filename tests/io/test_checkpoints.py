"""A checkpoint resumes its own search, and no other."""

import os

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from devices import ROOT, qubit

import roc_jax as roc

pytestmark = pytest.mark.filterwarnings("ignore:The target was missed")
NOISE = [roc.Static("faint", np.diag([1, -1]), 1e-7)]
PROBLEM = qubit(noise=NOISE, slices=6, duration=5.0)


def late_drop(at):
    return optax.adam(optax.piecewise_constant_schedule(0.05, {at: 0.1}))


def above(level):
    return roc.Infidelity(terms={"peak": lambda u: jnp.sum((u - level).clip(0) ** 2)})


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        ({}, {"objective": roc.Infidelity({"faint": 2.0})}, "objective"),
        ({}, {"problem": PROBLEM.replace(instrument=roc.Instrument(bits=9))}, "problem"),
        ({}, {"problem": PROBLEM.replace(duration=5.000001)}, "problem"),
        ({}, {"initial": np.full((6, 2), 0.3)}, "initial pulse"),
        ({}, {"engine": roc.DenseEngine()}, "engine"),
        ({}, {"stop": roc.Stop(cost=1e-14)}, "stop"),
        ({}, {"optimizer": roc.LBFGS(7)}, "optimizer"),
        ({"optimizer": late_drop(10)}, {"optimizer": late_drop(15)}, "optimizer"),
        ({"objective": above(0.95)}, {"objective": above(0.99)}, "term of your own"),
    ],
)
def test_checkpoint_of_another_search_is_refused(first, second, named, tmp_path):
    common = {"problem": PROBLEM, "starts": 1, "iterations": 20}
    common["callbacks"] = [roc.Checkpoint(tmp_path / "a.roc")]
    found = roc.optimize(**common | first)
    with pytest.raises(ValueError, match=f"another search, with a different {named}"):
        roc.optimize(**common | second)
    again = roc.optimize(**common | first)
    np.testing.assert_array_equal(again.pulse.amplitudes, found.pulse.amplitudes)


@pytest.mark.parametrize(
    "change", [{"objective": roc.Infidelity({"amplitude": 1.01})}, {"problem": qubit(1.2)}]
)
def test_format_1_is_refused_by_another_search(change, tmp_path):
    (path := tmp_path / "a.roc").write_bytes(
        (ROOT / "tests/samples/checkpoint-v1.roc").read_bytes()
    )
    settings = {"problem": qubit(), "starts": 2, "iterations": 150}
    with pytest.raises(ValueError, match="another search"):
        roc.optimize(**settings | change, callbacks=[roc.Checkpoint(path)])


@pytest.mark.parametrize("executor", [roc.Threads(), roc.Devices()], ids=["threads", "devices"])
def test_optimiser_with_a_random_key_resumes_exactly(executor, tmp_path):
    def interrupt(progress):
        raise KeyboardInterrupt

    def search(*callbacks):
        optimizer = optax.noisy_sgd(0.05, key=0)
        settings = {"starts": 2, "iterations": 30, "optimizer": optimizer, "executor": executor}
        return roc.optimize(PROBLEM, **settings, callbacks=callbacks)

    store = roc.Checkpoint(tmp_path / "a.roc")
    assert search(store, interrupt).status == "interrupted"
    np.testing.assert_array_equal(search(store).pulse.amplitudes, search().pulse.amplitudes)


def test_checkpoint_that_cannot_be_written_does_not_end_the_search(tmp_path, monkeypatch):
    def locked(*_):
        raise PermissionError(13, "in use")

    monkeypatch.setattr(os, "replace", locked)
    with pytest.warns(UserWarning, match="could not be written"):
        result = roc.optimize(PROBLEM, starts=1, callbacks=[roc.Checkpoint(tmp_path / "a.roc")])
    assert result.success
