"""The default recipe beside mgcv and LightGBM on real data, and beside its own GLM on thin samples.

    python experiments/accuracy_benchmark.py [danish] [motor] [thin]

It needs the extra `benchmarks`, Rscript with mgcv, and CANN_HEALTH_REFERENCE_DATA. Each peer chooses its settings
for each transition on a fifth of the training cells, and is then refitted to them all. cmet is not tuned here.
"""

import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from reference_data import MOTOR_TERMS, danish, motor
from sklearn.metrics import mean_poisson_deviance

import cann_health as ch
from cann_health.data.counts import Counts
from cann_health.studies.learning import thinned
from cann_health.synthetic.cohort import cohort_counts

Peer = Callable[[pd.DataFrame, pd.DataFrame, pd.DataFrame, pd.DataFrame], np.ndarray]
"""From the inner training, validation, whole training and test rows to the test rows' log intensities."""

DANISH_GAMS = [
    f"sex + s(age, by=sex, k={age}) + s(year, by=sex, k={year}) + ti(age, year, by=sex, k=c({both}))"
    for age, year, both in ((10, 10, "5,5"), (20, 15, "8,8"), (30, 21, "8,8"), (30, 21, "12,15"), (30, 21, "10,21"))
]
_MOTOR_MAIN = "s(age) + s(VehAge, k=20) + s(BonusMalus, k=20) + s(log(Density)) + factor(pmin(VehPower, 9)) + Area"
MOTOR_GAMS = [
    f"{_MOTOR_MAIN} + VehBrand + VehGas + Region{more}"
    for more in ("", " + ti(age, BonusMalus) + ti(VehAge, BonusMalus) + I(VehAge == 0):(VehBrand + VehGas)")
]


def deviance(rows: pd.DataFrame, log_intensity: np.ndarray) -> float:
    return mean_poisson_deviance(rows["events"], rows["exposure"] * np.exp(log_intensity))


def mgcv(
    formulas: list[str], inner: pd.DataFrame, check: pd.DataFrame, train: pd.DataFrame, test: pd.DataFrame
) -> np.ndarray:
    def predict(formula: str, fitted_to: pd.DataFrame, new: pd.DataFrame) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, name) for name in ("train.csv", "new.csv", "out.csv")]
            fitted_to.to_csv(files[0], index=False)
            new.to_csv(files[1], index=False)
            subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), *files[:2], formula, files[2]], check=True)
            return pd.read_csv(files[2])["log_intensity"].to_numpy()

    return predict(min(formulas, key=lambda formula: deviance(check, predict(formula, inner, check))), train, test)


def boosted(
    grid: list[tuple[int, int, float]],
    inner: pd.DataFrame,
    check: pd.DataFrame,
    train: pd.DataFrame,
    test: pd.DataFrame,
) -> np.ndarray:
    """Trees that start from the GLM. ``grid`` lists (leaves, rows in a leaf, rate); early stopping counts the trees."""
    features = train.columns.drop(["events", "exposure", "glm"])

    def table(rows: pd.DataFrame) -> lightgbm.Dataset:
        return lightgbm.Dataset(rows[features], rows["events"], init_score=rows["glm"] + np.log(rows["exposure"]))

    trials = []
    for leaves, least, rate in grid:
        settings = {
            "objective": "poisson",
            "num_leaves": leaves,
            "min_data_in_leaf": least,
            "learning_rate": rate,
            "verbose": -1,
        }
        stop = lightgbm.early_stopping(100, verbose=False)
        trees = lightgbm.train(settings, table(inner), 5000, valid_sets=[table(check)], callbacks=[stop])
        trials.append((trees.best_score["valid_0"]["poisson"], trees.best_iteration, settings))
    _, rounds, settings = min(trials, key=lambda trial: trial[0])
    return test["glm"].to_numpy() + lightgbm.train(settings, table(train), rounds).predict(
        test[features], raw_score=True
    )


def peer_deviances(counts: Counts, glm: ch.IntensityModel, peer: Peer) -> list[float]:
    validates = np.random.default_rng(0).random(counts.units) < 0.2
    cells = counts.cells.astype(dict.fromkeys(counts.cells.select_dtypes(exclude="number"), "category"))
    scores = []
    for at, offset in enumerate(glm.log_intensities(counts.cells).T.numpy()):
        rows = cells.assign(events=counts.events[:, at], exposure=counts.exposure[:, at], glm=offset)
        train = ~counts.held_out & (rows["exposure"] > 0)
        test = rows[counts.held_out & (rows["exposure"] > 0)]
        scores.append(deviance(test, peer(rows[train & ~validates], rows[train & validates], rows[train], test)))
    return scores


def contest(counts: Counts, terms: list[str] | None, seeds: range, peers: dict[str, Peer], unit: float) -> None:
    def ours(name: str, seed: int) -> list[float]:
        return ch.compare(counts, [name], terms=terms, seed=seed).query("split == 'test'")["deviance"].tolist()

    def timed(label: str, scores: Callable[[], list[float]]) -> float:
        began = time.perf_counter()
        found = unit * np.array(scores())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        seconds = time.perf_counter() - began
        print(
            f"  {label:<14}{found.sum():8.3f}  {found.round(3)}  {seconds:.0f} s, peak so far {peak:.1f} GB", flush=True
        )
        return found.sum()

    timed("glm", partial(ours, "glm", 0))
    sums = [timed(f"cmet, seed {seed}", partial(ours, "cmet", seed)) for seed in seeds]
    print(f"  {'cmet, mean':<14}{np.mean(sums):8.3f}")
    glm = ch.fit(counts.subset(~counts.held_out), "glm", terms=terms)
    for label, peer in peers.items():
        timed(label, partial(peer_deviances, counts, glm, peer))


def on_danish() -> None:
    print("Danish register: test deviance, summed and by transition")
    grid = list(product((4, 8, 16, 32), (5, 20, 50), (0.02, 0.05)))
    contest(danish(), None, range(5), {"LightGBM": partial(boosted, grid), "mgcv": partial(mgcv, DANISH_GAMS)}, 1)


def on_motor() -> None:
    print("French motor claims: 100 x test deviance")
    grid = list(product((15, 31, 63), (50, 500), (0.05,)))
    contest(
        motor(), MOTOR_TERMS, range(3), {"LightGBM": partial(boosted, grid), "mgcv": partial(mgcv, MOTOR_GAMS)}, 100
    )


def on_thin() -> None:
    print("20 samples of about 400 events: cmet's test deviance over its GLM's, mean (least to most)")
    for label, counts in (("Danish register", danish()), ("synthetic cohort", cohort_counts())):
        ratios = []
        for seed in range(20):
            sample = thinned(counts, 400, np.random.default_rng(seed))
            losses = (
                ch.compare(sample, ["glm", "cmet"], seed=seed)
                .query("split == 'test'")
                .groupby("model")["deviance"]
                .sum()
            )
            ratios.append(losses["cmet"] / losses["glm"])
        print(f"  {label:<18}{np.mean(ratios):.4f} ({min(ratios):.4f} to {max(ratios):.4f})", flush=True)


if __name__ == "__main__":
    parts = {"danish": on_danish, "motor": on_motor, "thin": on_thin}
    for part in sys.argv[1:] or parts:
        parts[part]()
