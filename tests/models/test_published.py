import math

import numpy as np
import pandas as pd
import pytest
import torch

import cann_health as ch

NAMES = list(ch.published()["name"])
WOMAN = pd.DataFrame({"age": [80], "year": [2008], "female": [1], "urban": [1]})


@pytest.mark.parametrize(
    ("name", "transition", "printed"),
    [
        ("fu_clhls_static", "healthy->disabled", -4.8152 + 0.6012 * 1.5 + 0.2054),
        ("fu_hrs_trend", "disabled->healthy", -1.5513 - 0.3857 * 1.5 + 0.0103 - 0.2513 * 1.1),
        ("fu_clhls_residence_frailty", "disabled->dead", -2.0748 + 0.4259 * 1.5 - 0.1656 - 0.0467 - 0.1726 * 1.1),
        ("li_trend", "healthy->dead", -9.8901 + 0.1016 * 80 - 0.4567 - 0.0674 * 6 - math.log(2)),
        ("hanewald", "healthy->disabled", -6.346 + 0.217 * 15 - 0.00259 * 15**2 - 0.00154 * 10 * 15),
        ("park_trend", "ill->dead", -9.8309 + 0.0964 * 80 - 0.4723 - 0.0691 * 9),
    ],
)
def test_intensity_is_the_papers_formula_per_year(name, transition, printed):
    assert ch.published(name).intensities(WOMAN)[transition].item() == pytest.approx(math.exp(printed), rel=1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_published_model_survives_saving_with_its_citation(name, tmp_path):
    model = ch.published(name)
    model.save(tmp_path)
    loaded = ch.load(tmp_path)
    pd.testing.assert_frame_equal(loaded.intensities(WOMAN), model.intensities(WOMAN))
    pd.testing.assert_frame_equal(loaded.coefficients(), model.coefficients())
    assert "Sh" in loaded.about["citation"]


@pytest.mark.parametrize(("name", "loading", "steps"), [("fu_clhls_frailty", 0.138, 10), ("li_frailty", 0.2065, 5)])
def test_published_walk_starts_at_zero_and_takes_the_papers_steps(name, loading, steps):
    draws = ch.published(name).frailty_draws(torch.tensor([1998.0, 2008.0]), 40_000, torch.Generator().manual_seed(0))
    assert not draws[:, 0].any()
    assert float(draws[:, 1, 1].std()) == pytest.approx(loading * np.sqrt(steps), rel=0.015)


def test_mistyped_name_suggests_the_right_one():
    with pytest.raises(ch.DataError, match="Did you mean 'fu_hrs_trend'"):
        ch.published("fu_hrs_trnd")


@pytest.mark.parametrize("until", ["2030", float("inf")])
def test_a_frailty_path_needs_a_year_to_end_in(until):
    with pytest.raises(ch.DataError, match="until must be"):
        ch.published("li_frailty").frailty_path(until=until)
