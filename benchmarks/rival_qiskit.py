"""qiskit-dynamics' side of peers.py. It needs an old Qiskit, and so its own environment."""

import json
import sys
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")

from qiskit_dynamics.perturbation import solve_lmde_perturbation  # noqa: E402

data = dict(np.load(sys.argv[1]))
step, states, amplitudes = float(data["step"]), data["states"], data["amplitudes"]
k, (frequencies, phases) = states.shape[1], data["carriers"].T


def cost(amplitudes: jax.Array, method: dict) -> jax.Array:
    def drive(t: jax.Array) -> jax.Array:
        index = jnp.clip(jnp.floor(t / step).astype(int), 0, len(amplitudes) - 1)
        waves = jnp.cos(frequencies * t + phases) if frequencies.any() else 1
        return -1j * jnp.tensordot(amplitudes[index] * waves, data["controls"], 1)

    noises = [
        drive if gain else (lambda t, operator=operator: -1j * jnp.asarray(operator))
        for gain, operator in zip(data["gains"], data["noises"], strict=True)
    ]
    solution = solve_lmde_perturbation(
        noises,
        [0.0, step * len(amplitudes)],
        "dyson_like",
        expansion_order=1,
        generator=lambda t: drive(t) - 1j * data["drift"],
        **method,
    )
    overlap = jnp.vdot(states @ data["target"], solution.y[-1] @ states) / k
    total = 1 - abs(overlap) ** 2
    for index, rms in enumerate(data["rms"]):
        error = solution.perturbation_data.get_item([index])[-1] @ states
        total += rms**2 * (jnp.sum(abs(error) ** 2) / k - abs(jnp.vdot(states, error) / k) ** 2)
    return total


# Its adaptive solver is the only one under JAX that follows the jumps between slices. The loosest
# tolerance that still gives the cost to 1e-3 is its fastest fair setting.
def settings(tolerance: float) -> dict:
    return {"integration_method": "jax_odeint", "atol": tolerance, "rtol": tolerance}


exact = jax.jit(lambda u: cost(u, settings(1e-11)))(amplitudes)
for tolerance in (1e-5, 1e-6, 1e-7, 1e-8, 1e-9):
    if abs(jax.jit(lambda u, t=tolerance: cost(u, settings(t)))(amplitudes) / exact - 1) < 1e-3:
        break
gradient = jax.jit(jax.value_and_grad(lambda u: cost(u, settings(tolerance))))
value, times = jax.block_until_ready(gradient(amplitudes))[0], []
for _ in range(3):
    start = time.perf_counter()
    jax.block_until_ready(gradient(amplitudes))
    times.append(time.perf_counter() - start)
print(json.dumps({"value": float(value), "seconds": np.median(times), "tolerance": tolerance}))
