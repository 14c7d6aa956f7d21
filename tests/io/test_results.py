"""Result files, checkpoints, exports, reports and plots."""

import dataclasses
import io
import json
import os
import signal
import zipfile
from html.parser import HTMLParser

import equinox as eqx
import matplotlib.pyplot as plt
import numpy as np
import pytest
import qutip
from devices import ROOT, TAU, Z, qubit, random_problem
from oracles import gate

import roc_jax as roc
from roc_jax.io.storage import checkpoint, results


def test_result_survives_its_file(result, tmp_path):
    roc.save(path := tmp_path / "a.roc", result)
    loaded = roc.load(path)
    assert eqx.tree_equal(loaded.problem, result.problem)
    assert repr(loaded) == repr(result)
    assert (loaded.seed, loaded.versions) == (result.seed, result.versions)
    np.testing.assert_array_equal(loaded.pulse.amplitudes, result.pulse.amplitudes)
    np.testing.assert_array_equal(
        loaded.history.terms["detuning"], result.history.terms["detuning"]
    )


@pytest.mark.parametrize("version", range(1, results.VERSION + 1))
def test_result_of_each_format_version_opens_whole(version):
    loaded = roc.load(ROOT / f"tests/samples/result-v{version}.roc")
    problem = loaded.problem
    kinds = {type(noise) for noise in problem.noise}
    since_format_2 = {roc.Ensemble, roc.Forbidden} if version > 1 else set()
    always = {roc.Static, roc.HigherOrder, roc.Correlated, roc.Joint, roc.Lindblad}
    assert kinds == always | since_format_2
    assert bool(problem.system.terms) == bool(loaded.budget.profile) == (version > 1)
    assert problem.line and problem.instrument and problem.truncation.finer and problem.limits
    assert (loaded.seed, len(loaded.history)) == (3, 20)
    assert dict(roc.budget(problem, loaded.pulse)) == pytest.approx(dict(loaded.budget), rel=1e-4)


@pytest.mark.parametrize("version", range(1, checkpoint.VERSION + 1))
def test_checkpoint_of_each_format_version_resumes(version, tmp_path):
    sample = ROOT / f"tests/samples/checkpoint-v{version}.roc"
    (path := tmp_path / "checkpoint.roc").write_bytes(sample.read_bytes())
    seen = []
    callbacks = [roc.Checkpoint(path), lambda progress: seen.append(progress.iterations)]
    resumed = roc.optimize(qubit(), starts=2, iterations=150, callbacks=callbacks)
    assert seen[0] > 100
    assert resumed.budget.total < 1e-3


class Triangle(roc.AbstractSpectrum):
    @property
    def power(self):
        return 1e-4

    def profile(self, omega):
        return (1 - omega / 2).clip(0)

    def knots(self):
        return np.array([2.0])


class Echo(roc.AbstractResponse):
    def ramp(self, times):
        return 0.9 * times.clip(0) + 0.1 * (times - 1).clip(0)


class Flip(roc.AbstractTarget):
    def inputs(self, subspace):
        return subspace[:, :1]

    def goal(self, subspace, final):
        return subspace[:, 1:]


def test_users_functions_are_stored_as_samples(result, tmp_path):
    noise, shape = [roc.Correlated("own", Z, Triangle())], roc.CustomShape(lambda p, t: p, [0.0])
    problem = qubit(target=Flip(), noise=noise, line=roc.Line(Echo(), 1), shape=shape)
    roc.save(path := tmp_path / "a.roc", dataclasses.replace(result, problem=problem))
    again, first = (roc.budget(each, result.pulse) for each in (roc.load(path).problem, problem))
    assert dict(again) == pytest.approx(dict(first), rel=1e-3)


def test_file_is_not_overwritten_unasked_or_by_a_failed_write(result, tmp_path, monkeypatch):
    (path := tmp_path / "a.roc").write_text("mine")
    with pytest.raises(FileExistsError):
        roc.save(path, result)

    def fail(_):
        raise OSError("disk full")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="disk full"):
        roc.save(path, result, overwrite=True)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("a.roc", "mine")]


def test_damaged_file_is_refused_or_unharmed(result, tmp_path):
    roc.save(path := tmp_path / "a.roc", result)
    data, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for place in rng.integers(len(data), size=60):
        flipped = data[:place] + bytes([data[place] ^ 0xFF]) + data[place + 1 :]
        for damaged in (data[:place], flipped):
            path.write_bytes(damaged)
            try:
                assert repr(roc.load(path)) == repr(result)
            except ValueError as error:
                assert "damaged" in str(error)
                refused += 1
    assert refused > 90


def test_newer_file_is_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.roc", "w") as archive:
        archive.writestr("roc-jax.json", json.dumps({"format": "roc-jax result", "version": 99}))
    with pytest.raises(ValueError, match="version 99.*upgrade"):
        roc.load(path)


def test_interrupted_search_resumes_to_the_same_pulse(result, tmp_path):
    def interrupt(progress):
        raise KeyboardInterrupt

    store = roc.Checkpoint(tmp_path / "checkpoint.roc")
    settings = {"starts": 2, "iterations": 150}
    assert roc.optimize(qubit(), **settings, callbacks=[store, interrupt]).status == "interrupted"
    with pytest.raises(ValueError, match="another search"):
        roc.optimize(qubit(2.0), **settings, callbacks=[store])
    resumed = roc.optimize(qubit(), **settings, callbacks=[store])
    np.testing.assert_array_equal(resumed.pulse.amplitudes, result.pulse.amplitudes)
    np.testing.assert_array_equal(resumed.history.objective, result.history.objective)


@pytest.mark.parametrize("count", [1, 2])
def test_first_signal_waits_for_a_safe_moment_and_a_second_does_not(count):
    survived = []

    def send(progress):
        for _ in range(count):
            signal.raise_signal(signal.SIGTERM)
            survived.append(True)

    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        result = roc.optimize(qubit(), starts=2, iterations=150, callbacks=[send])
    finally:
        after = signal.signal(signal.SIGTERM, before)
    assert (result.status, survived, after) == ("interrupted", [True], signal.default_int_handler)


def test_progress_is_quiet_in_a_log_and_a_bar_in_a_terminal():
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    log, terminal = io.StringIO(), Terminal()
    bars = [roc.ProgressBar(log), roc.ProgressBar(terminal)]
    roc.optimize(qubit(), starts=2, iterations=150, callbacks=bars)
    assert "\r" in terminal.getvalue()
    assert "\r" not in log.getvalue()
    assert log.getvalue().count("\n") <= 1


def test_qutip_export_gives_the_same_gate():
    problem, u = random_problem(1, carrier=5.0, size=3)
    options = {"max_step": problem.step, "atol": 1e-12, "rtol": 1e-12, "nsteps": 100_000}
    exported = qutip.propagator(roc.to_qutip(problem, u), problem.duration, options=options)
    np.testing.assert_allclose(exported.full(), gate(problem, u), atol=1e-6)


def test_report_is_self_contained_and_names_stay_text(result, tmp_path):
    name, tags, texts = "<script>$\\bad{$ & co", [], []
    problem = qubit(noise=[roc.Correlated(name, Z / 2, roc.Lorentzian(0.01, 0.1))])
    history = roc.History(np.ones(3), {name: np.ones(3)}, {name: np.ones(3)})
    lines = roc.budget(problem, result.pulse)
    named = dataclasses.replace(result, problem=problem, budget=lines, history=history)
    roc.write_report(path := tmp_path / "a.html", named, title=name)
    parser = HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = texts.append
    parser.feed(path.read_text() + named._repr_html_())
    assert texts.count(name) == 4
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [each["src"][:5] for _, each in tags if "src" in each] == ["data:"] * 4


def test_plots_take_axes_and_carry_units(result):
    problem, pulse, (_, axes) = result.problem, result.pulse, plt.subplots(5)
    shifts = {"detuning": np.linspace(-0.05, 0.05, 5), "amplitude": [-0.1, 0, 0.1]}
    returned = [
        roc.plot.waveform(problem, pulse, ax=axes[0]),
        roc.plot.budget(result.budget, ax=axes[1]),
        roc.plot.filter_function(problem, pulse, "dephasing", ax=axes[2]),
        roc.plot.sweep(roc.sweep(problem, pulse, shifts), ax=axes[3]),
        roc.plot.convergence(result, ax=axes[4]),
    ]
    assert returned == list(axes)
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("time (ns)", "amplitude / 2π (MHz)")
    drawn = axes[0].patches[0].get_data().values
    np.testing.assert_allclose(drawn, 1e3 * pulse.amplitudes[:, 0] / TAU)
    assert "GHz" in axes[2].get_xlabel()
    assert (axes[3].get_xlabel(), axes[3].get_ylabel()) == ("detuning / 2π (MHz)", "amplitude (%)")
    axes[0].figure.canvas.draw()
    plt.close("all")
