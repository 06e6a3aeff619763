"""From a comparison's metrics to its verdict."""

import numpy as np
import pandas as pd
from scipy.stats import t as student


def summed(metrics: pd.DataFrame, split: str = "test", score: str = "deviance") -> pd.DataFrame:
    """A score summed over transitions: a row for each repeat, and a column for each model."""
    rows = metrics[metrics["split"] == split]
    return rows.pivot_table(score, "repeat", "model", aggfunc="sum", sort=False)


def loss_table(metrics: pd.DataFrame, split: str, scores: tuple[str, ...] = ("deviance", "log_mse")) -> pd.DataFrame:
    """One half of Wang's Table 3: a row for each model, with each score by transition, averaged over repeats."""
    rows = metrics[metrics["split"] == split]
    means = rows.groupby(["model", "transition"], sort=False).mean(numeric_only=True)
    columns = {}
    for score in (score for score in scores if means[score].notna().any()):
        for transition, values in means[score].groupby("transition", sort=False):
            columns[score if transition == "all" else f"{score} {transition}"] = values.droplevel("transition")
        if score == "deviance" and rows["transition"].nunique() > 1:
            columns["deviance sum"] = means[score].groupby("model", sort=False).sum()
    return pd.DataFrame(columns).reindex(rows["model"].unique()).rename_axis("model").reset_index()


def spread_table(metrics: pd.DataFrame) -> pd.DataFrame:
    """Wang's Table A.7: the mean and variance of each model's test loss over the splits."""
    scores = [score for score in ("deviance", "log_mse") if metrics[score].notna().any()]
    table = (
        metrics[metrics["split"] == "test"].groupby(["model", "transition"], sort=False)[scores].agg(["mean", "var"])
    )
    table.columns = [f"{score}_{'mean' if statistic == 'mean' else 'variance'}" for score, statistic in table.columns]
    return table.reset_index()


def paired_differences(metrics: pd.DataFrame, test_share: float) -> pd.DataFrame:
    """Each model's summed test deviance minus the best model's on the same splits, with a 95% interval.

    The splits overlap, so their differences are correlated and the plain variance of the mean, s^2 / n, is far too
    small. Nadeau and Bengio's correction makes it s^2 (1 / n + test units / training units).
    """
    losses = summed(metrics)
    order = losses.mean().sort_values().index
    differences = losses[order].sub(losses[order[0]], axis=0)
    error = np.sqrt(differences.var() * (1 / len(losses) + test_share / (1 - test_share)))
    margin = student.ppf(0.975, len(losses) - 1) * error
    mean = differences.mean()
    table = {"deviance": losses.mean()[order], "above_best": mean, "lower": mean - margin, "upper": mean + margin}
    return pd.DataFrame(table).rename_axis("model").reset_index()
