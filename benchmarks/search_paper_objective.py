"""Find the CZ with the paper's own objective and its λ schedule, and store the pulse."""

from common import PULSES

import roc_jax as roc

if __name__ == "__main__":
    problem = roc.models.transmon_cz()
    result = roc.optimize(
        problem,
        starts=8,
        objective=roc.PaperObjective({"coupling": 1e-6, "anharmonicity": 1e-6, "dephasing": 1e-7}),
        schedule=roc.LambdaSchedule(floor=0.9999),
        callbacks=[roc.ProgressBar()],
    )
    print(result, {name: float(each[-1]) for name, each in result.history.weights.items()})
    roc.write_pulse(PULSES / "cz_paper_objective.csv", problem, result.pulse, overwrite=True)
