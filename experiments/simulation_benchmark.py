"""Fu, Sherris and Xu's 1,000 frailty paths x 10,000 lives, beside their yearly algorithm in NumPy.

python experiments/simulation_benchmark.py
"""

import resource
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from scipy.linalg import expm

import cann_health as ch
from cann_health.markov.kernels import generator

PATHS, LIVES, AGE, YEAR, MAX_AGE = 1000, 10_000, 65, 1998, 110
STATISTICS = ["total", "healthy", "disabled", "healthy_share", "disabled_onset"]
HEALTHY, DISABLED, DEAD = range(3)
MODEL = ch.published("fu_clhls_frailty")


def ours(steps: str) -> np.ndarray:
    options = {"lives": LIVES, "steps": steps, "max_age": MAX_AGE, "uncertainty": "frailty", "draws": PATHS}
    summary = ch.simulate(MODEL, AGE, YEAR, covariates={"female": 1}, **options).summary()
    return summary.set_index("statistic")["mean"][STATISTICS].to_numpy()


def all_lives(cumulative: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The paper's Algorithm 1, vectorised over lives: the state (birthdays, lives) by inversion of each row."""
    states = np.zeros((len(cumulative) + 1, LIVES), dtype=np.int8)
    for year, rows in enumerate(cumulative):
        states[year + 1] = (random.random((LIVES, 1)) >= rows[states[year]]).sum(1)
    return states


def survivors_only(cumulative: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The same, tuned: the dead are not drawn for, and no (lives, states) table is built."""
    states = np.full((len(cumulative) + 1, LIVES), DEAD, dtype=np.int8)
    states[0], alive, state = HEALTHY, np.arange(LIVES), np.zeros(LIVES, dtype=np.intp)
    for year, rows in enumerate(cumulative):
        uniform = random.random(len(alive))
        kept = np.flatnonzero(uniform < rows[:, DISABLED].take(state))
        alive, state = alive.take(kept), (uniform >= rows[:, HEALTHY].take(state)).take(kept).astype(np.intp)
        states[year + 1, alive] = state
    return states


def yearly_algorithm(draw_states: Callable[[np.ndarray, np.random.Generator], np.ndarray]) -> np.ndarray:
    """The means over as many frailty paths, with lifetimes by the paper's Algorithm 2."""
    elapsed = np.arange(MAX_AGE - AGE, dtype=float)
    course = pd.DataFrame({"age": AGE + elapsed, "year": YEAR + elapsed, "female": 1})
    shifts = MODEL.frailty_draws(torch.from_numpy(YEAR + elapsed), PATHS, torch.Generator().manual_seed(0))
    matrices = expm(generator(MODEL.states, MODEL.log_intensities(course) + shifts).numpy())
    random, sums = np.random.default_rng(0), np.zeros((3, len(STATISTICS)))
    for cumulative in matrices.cumsum(-1)[..., :-1]:
        states = draw_states(cumulative, random)
        in_care = states == DISABLED
        healthy, disabled = (states == HEALTHY).sum(0) - 0.5, in_care.sum(0)
        onset = AGE - 0.5 + in_care.argmax(0)[disabled > 0]
        figures = healthy + disabled, healthy, disabled, healthy / (healthy + disabled), onset
        sums += np.array([(len(values), values.sum(), values @ values) for values in figures]).T
    return sums[1] / sums[0]


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def main() -> None:
    warnings.simplefilter("ignore", ch.DataWarning)
    torch.set_num_threads(1)
    methods = {
        "ch.simulate, yearly": lambda: ours("yearly"),
        "ch.simulate, continuous": lambda: ours("continuous"),
        "NumPy, as in the paper": lambda: yearly_algorithm(all_lives),
        "NumPy, survivors only": lambda: yearly_algorithm(survivors_only),
    }
    rows = {}
    for name, method in methods.items():
        wall, processor = time.perf_counter(), time.process_time()
        means = method()
        rows[name] = [time.perf_counter() - wall, time.process_time() - processor, peak_gigabytes(), *means]
    table = pd.DataFrame(rows, ["wall_s", "cpu_s", "peak_GB_so_far", *STATISTICS]).T
    table.insert(2, "cpu_ratio", table["cpu_s"] / table["cpu_s"].iloc[0])
    print(f"fu_clhls_frailty, women of {AGE} in {YEAR}: {PATHS:,} paths x {LIVES:,} lives, on one thread")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
