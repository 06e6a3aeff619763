"""Exact expectancies of 10,000 different profiles under a combined model, beside a loop over SciPy's ``expm``.

python experiments/expectancy_benchmark.py
"""

import time
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import expm

import cann_health as ch
from cann_health.synthetic.cohort import COVARIATES, cohort_counts

PROFILES, LOOPED, MAX_AGE = 10_000, 300, 110


def one_profile(model: ch.IntensityModel, profile: pd.Series) -> float:
    """A healthy person's total expectancy. The exponential of [[Q, I], [0, 0]] holds exp(Qt) and its integral."""
    states, size = model.states, len(model.states.names)
    ages = np.arange(np.floor(profile["age"]), MAX_AGE)
    course = pd.DataFrame({**profile, "age": ages, "year": profile["year"] + ages - profile["age"]})
    blocks = np.zeros((len(ages), 2 * size, 2 * size))
    blocks[:, states.origins, states.targets] = model.intensities(course)
    blocks[:, range(size), range(size)] = -blocks[:, :size].sum(-1)
    blocks[:, :size, size:] = np.eye(size)
    probability, years = np.eye(size)[0], np.zeros(size)
    for block in expm(blocks * np.minimum(ages + 1 - profile["age"], 1)[:, None, None]):
        years += probability @ block[:size, size:]
        probability = probability @ block[:size, :size]
    return years[: len(states.living)].sum()


def main() -> None:
    warnings.simplefilter("ignore", ch.DataWarning)
    # The default network at its full size. A short training changes its weights, and not its cost.
    model = ch.fit(cohort_counts(scale=0.2), "cmet", epochs=2, progress=False)
    random = np.random.default_rng(0)
    profiles = pd.DataFrame(
        {
            "age": random.uniform(65, 66, PROFILES),
            "year": random.uniform(1998, 2018, PROFILES),
            **{name: random.integers(2, size=PROFILES) for name in COVARIATES},
        }
    )
    wall, processor = time.perf_counter(), time.process_time()
    exact = ch.life_expectancy(model, covariates=profiles, max_age=MAX_AGE)["total"]
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    began = time.process_time()
    looped = [one_profile(model, profile) for _, profile in profiles.head(LOOPED).iterrows()]
    loop = (time.process_time() - began) * PROFILES / LOOPED
    print(f"cmet, {sum(map(len, map(np.ravel, model.state_dict().values()))):,} stored numbers; synthetic cohort")
    print(f"{PROFILES:,} profiles from age 65 to {MAX_AGE}: {wall:.2f} s ({processor:.2f} s of CPU)")
    print(f"A loop over profiles, scaled from {LOOPED}: {loop:.1f} s of CPU, {loop / processor:.0f} times as long")
    print(f"Largest difference: {np.abs(exact[:LOOPED] - looped).max():.1e} years")


if __name__ == "__main__":
    main()
