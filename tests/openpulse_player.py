"""A backend that plays OpenPulse programs by the specification's rules. It knows no roc-jax."""

import dataclasses
import re

import numpy as np
import openpulse
from openpulse import ast


@dataclasses.dataclass
class Frame:
    """Frequencies are in GHz and times in ns."""

    port: str | None
    frequency: float
    phase: float
    time: float

    def advance_to(self, time):
        self.phase += 2 * np.pi * self.frequency * (time - self.time)
        self.time = time

    @property
    def shift(self):
        """The phase, relative to an oscillator that has run since time zero."""
        return self.phase - 2 * np.pi * self.frequency * self.time


@dataclasses.dataclass
class Play:
    frame: Frame
    samples: np.ndarray


class Player:
    """`inputs` are in Hz. `backend_frames` gives the frequency of each extern frame, in GHz."""

    def __init__(self, program, inputs=(), backend_frames=()):
        assert not re.search(r"^\s*(port|frame) \w+;", program, re.MULTILINE)
        # The reference parser lacks the specification's `extern port` and `extern frame`.
        parsed = openpulse.parse(re.sub(r"extern (?=port|frame)", "", program))
        self.inputs, self.backend_frames = dict(inputs), dict(backend_frames)
        self.names, self.plays, self.time = {}, [], 0.0
        self.full_scales = {
            f"{label}_port": 2 * np.pi * float(hertz) * 1e-9
            for label, hertz in re.findall(r"// (\w+) plays .* stands for (\S+) Hz", program)
        }
        for statement in parsed.statements[1:]:
            if isinstance(statement, ast.CalibrationDefinition):
                self.gate = statement
            elif isinstance(statement, ast.CalibrationStatement):
                for each in statement.body:
                    self.run(each, self.names)
            else:
                self.run(statement, self.names)

    def call(self, wait=0.0):
        """Play the gate `wait` after the last one, and return the times of its start and end."""
        start = self.time = self.time + wait
        scope = dict(self.names)
        for frame in frames_in(scope):  # The implicit barrier.
            frame.advance_to(start)
        for statement in self.gate.body:
            self.run(statement, scope)
        self.time = max(frame.time for frame in frames_in(scope))
        return start, self.time

    def signal(self, port, time):
        """Return Σ sample · exp(i · phase) on a port, in rad/ns. Its real part is emitted."""
        total = 0j
        for play in self.plays:
            elapsed = time - play.frame.time
            index = int(elapsed // self.names["sample_period"])
            if play.frame.port == port and 0 <= index < len(play.samples):
                phase = play.frame.phase + 2 * np.pi * play.frame.frequency * elapsed
                total += play.samples[index] * np.exp(1j * phase)
        return self.full_scales[port] * total

    def run(self, statement, scope):
        if isinstance(statement, ast.ExpressionStatement):
            self.value(statement.expression, scope)
        elif isinstance(statement, ast.DelayInstruction):
            for frame in (scope[each.name] for each in statement.qubits):
                frame.advance_to(frame.time + self.value(statement.duration, scope))
        elif isinstance(statement, ast.IODeclaration):
            scope[statement.identifier.name] = self.inputs[statement.identifier.name]
        elif statement.init_expression is not None:
            scope[statement.identifier.name] = self.value(statement.init_expression, scope)
        elif isinstance(statement.type, ast.PortType):
            scope[statement.identifier.name] = statement.identifier.name
        else:
            name = statement.identifier.name
            scope[name] = Frame(None, self.backend_frames[name], 0.0, 0.0)

    def value(self, node, scope):
        match node:
            case ast.Identifier():
                return scope[node.name]
            case ast.ArrayLiteral():
                return np.array([self.value(each, scope) for each in node.values])
            case ast.UnaryExpression():
                return -self.value(node.expression, scope)
            case ast.BinaryExpression():
                sign = {"+": 1, "-": -1}[node.op.name]
                return self.value(node.lhs, scope) + sign * self.value(node.rhs, scope)
            case ast.FunctionCall():
                arguments = (self.value(each, scope) for each in node.arguments)
                return getattr(self, node.name.name)(*arguments)
            case ast.ImaginaryLiteral():
                return 1j * node.value
            case ast.DurationLiteral():
                assert node.unit.name == "ns"
        return node.value

    def newframe(self, port, hertz, phase):
        return Frame(port, 1e-9 * hertz, phase, self.time)

    def get_phase(self, frame):
        return frame.phase

    def shift_phase(self, frame, angle):
        frame.phase += angle

    def play(self, frame, samples):
        self.plays.append(Play(dataclasses.replace(frame), samples))
        frame.advance_to(frame.time + len(samples) * self.names["sample_period"])


def frames_in(scope):
    return [each for each in scope.values() if isinstance(each, Frame)]
