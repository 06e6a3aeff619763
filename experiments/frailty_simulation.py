"""Bias and coverage of the frailty fit, by Laplace's method and by the papers' plain Monte Carlo.

Each repeat draws a path of the factor and synthetic counts from Fu, Sherris and Xu's model for China, at the size
of the CLHLS, and fits them both ways.

python experiments/frailty_simulation.py [--repeats 40]
"""

import argparse
import time
import warnings

import pandas as pd
from scipy.special import ndtri

import cann_health as ch
from cann_health.synthetic.frailty import frailty_counts

METHODS = ("laplace", "monte_carlo")
KEYS = ["transition", "term"]


def fit_once(seed: int, method: str) -> tuple[pd.DataFrame, dict[str, object]]:
    """The coefficients, and the time and accuracy of the fit."""
    counts = frailty_counts(seed=seed)
    started = time.process_time()
    model = ch.fit(counts, "frailty", method=method, seed=seed)
    seconds = time.process_time() - started
    about = model.about
    value = about["log_likelihood" if method == "laplace" else "monte_carlo_log_likelihood"]
    simulation = "importance_sampling" if method == "laplace" else "monte_carlo"
    facts = {
        "method": method,
        "cpu_seconds": seconds,
        "log_likelihood_error": abs(value - about["importance_sampling_log_likelihood"]),
        "effective_paths": about[f"{simulation}_effective_paths"],
    }
    return model.coefficients().assign(method=method), facts


def bias_and_coverage(estimates: pd.DataFrame) -> pd.DataFrame:
    """By method and coefficient. ``wald`` covers by 1.96 standard errors, and ``coverage`` by the model's interval."""
    truth = ch.published("fu_clhls_frailty").coefficients().set_index(KEYS)["estimate"].rename("truth")
    rows = estimates.join(truth, on=KEYS)
    rows["error"] = rows["estimate"] - rows["truth"]
    rows["wald"] = rows["error"].abs() <= ndtri(0.975) * rows["std_error"]
    rows["covered"] = rows["truth"].between(rows["lower"], rows["upper"])
    return rows.groupby(["method", *KEYS], sort=False).agg(
        truth=("truth", "first"),
        bias=("error", "mean"),
        bias_error=("error", "sem"),
        spread=("error", "std"),
        std_error=("std_error", "mean"),
        wald=("wald", "mean"),
        coverage=("covered", "mean"),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--repeats", type=int, default=40)
    repeats = parser.parse_args().repeats
    # Every Monte Carlo fit warns of its few effective paths, which the last table shows.
    warnings.simplefilter("ignore", ch.DataWarning)
    fits = [fit_once(seed, method) for seed in range(repeats) for method in METHODS]
    table = bias_and_coverage(pd.concat([coefficients for coefficients, _ in fits], ignore_index=True))
    noise = (0.95 * 0.05 / repeats) ** 0.5
    print(f"{repeats} synthetic data sets (not real data). A coverage near 0.95 has a standard error of {noise:.3f}.")
    for method in METHODS:
        print(f"\n{method}\n{table.loc[method].to_string(float_format='{:.4f}'.format)}")
    by_term = table.groupby(["method", "term"], sort=False)[["wald", "coverage"]].mean()
    print(f"\nCoverage, averaged over the transitions\n{by_term.round(3).to_string()}")
    facts = pd.DataFrame([facts for _, facts in fits]).groupby("method").agg(["median", "max"])
    print(f"\nEach fit; the error is against importance sampling\n{facts.to_string(float_format='{:.4f}'.format)}")
    ratio = facts["cpu_seconds", "median"]
    print(f"\nMonte Carlo takes {ratio['monte_carlo'] / ratio['laplace']:.1f} times as long as Laplace's method.")


if __name__ == "__main__":
    main()
