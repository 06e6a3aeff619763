"""Time and memory of ``Panel.to_counts`` on synthetic panels, beside a plain loop over the intervals.

python experiments/exposure_benchmark.py
"""

import math
import resource
import sys
import time
from collections import Counter
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from cann_health.data.panel import read_panel

GRAPH = ["healthy->disabled", "disabled->healthy", "healthy->dead", "disabled->dead"]
VISITS = 5


def synthetic_visits(intervals: int, seed: int = 0) -> pd.DataFrame:
    """People seen five times, two to four years apart; half of them die at the last."""
    random = np.random.default_rng(seed)
    people = intervals // (VISITS - 1)
    waited = random.uniform(2, 4, (people, VISITS)).cumsum(axis=1)
    state = np.where(random.random((people, VISITS)) < 0.2, "disabled", "healthy")
    state[random.random(people) < 0.5, -1] = "dead"
    return pd.DataFrame(
        {
            "id": np.arange(people).repeat(VISITS),
            "state": state.ravel(),
            "age": (random.uniform(62, 92, (people, 1)) + waited).ravel(),
            "year": (random.uniform(1995, 2005, (people, 1)) + waited).ravel(),
            **{name: random.integers(2, size=people * VISITS) for name in ("urban", "married", "smokes")},
        }
    )


def plain_loop(visits: pd.DataFrame) -> Counter:
    """Person-years by state and cell, walking each interval from one boundary to the next."""
    exposure: Counter = Counter()
    for row, following in pairwise(visits.itertuples()):
        if row.id != following.id:
            continue
        born = row.year - row.age
        moment = following.age if following.state in (row.state, "dead") else (row.age + following.age) / 2
        for state, age, end in ((row.state, row.age, moment), (following.state, moment, following.age)):
            while age < end:
                whole_age, year = math.floor(age + 1e-9), math.floor(born + age + 1e-9)
                step = min(end, whole_age + 1, year + 1 - born)
                exposure[state, whole_age, year, row.urban, row.married, row.smokes] += step - age
                age = step
    return exposure


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return work(*arguments, **options), time.process_time() - start


def main() -> None:
    results = []
    for intervals in (100_000, 1_000_000):
        visits = synthetic_visits(intervals)
        panel, reading = timed(read_panel, visits, GRAPH, covariates=["urban", "married", "smokes"])
        counts, splitting = timed(panel.to_counts)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
        expected, looping = timed(plain_loop, visits)
        deaths = counts.frame[counts.frame["to"] == "dead"]
        found = deaths.set_index(["from", "age", "year", *panel.covariates])["exposure"].to_dict()
        gap = max(abs(found.get(cell, 0) - expected[cell]) for cell in {*found, *expected})
        results.append(
            {
                "intervals": intervals,
                "read_panel s": reading,
                "to_counts s": splitting,
                "plain loop s": looping,
                "loop / to_counts": looping / splitting,
                "peak GB": peak,
                "largest gap in a cell, years": gap,
            }
        )
    print("Synthetic panels; CPU seconds, and the peak memory of the whole process.")
    print(pd.DataFrame(results).to_string(index=False, float_format="{:.3g}".format))
    print(f"Ten times the rows cost {results[1]['to_counts s'] / results[0]['to_counts s']:.1f} times as much.")


if __name__ == "__main__":
    main()
