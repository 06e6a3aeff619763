import pytest

import cann_health as ch
from cann_health.studies import papers


@pytest.fixture(scope="module")
def expectancies():
    return papers.expectancies()


def test_parks_twelve_matrices_are_met_to_two_thousandths():
    table = papers.matrices()
    assert len(table) == 12 * 4 * 5
    assert (abs(table["probability"] - table["printed"]) < 0.002).all()


@pytest.mark.parametrize(
    ("source", "least", "most"),
    [("Fu Table B", -0.015, 0.015), ("Fu Table 1", -0.27, 0.05), ("Park", 0.18, 0.29), ("Li", -0.75, -0.3)],
)
def test_exact_less_printed_is_as_the_manual_says(expectancies, source, least, most):
    rows = expectancies[expectancies["source"].str.startswith(source)]
    assert len(rows)
    for name in ("total", "healthy"):
        assert (rows[name] - rows[f"printed_{name}"]).between(least, most).all()


def half_a_year_older(model, given):
    return given[0] + given[0].new_tensor([0.5 * (name == "age") for name in model.variables.names])


@pytest.mark.filterwarnings("ignore::cann_health.errors.DataWarning")
def test_rates_at_mid_year_age_close_the_gap_to_parks_healthy_years(expectancies):
    for row in expectancies[expectancies["source"] == "Park Table 8"].itertuples():
        model = ch.published(row.model)
        model.register_forward_pre_hook(half_a_year_older)
        ours = ch.life_expectancy(model, 65, 2018, covariates={"female": row.female}, max_age=100).iloc[0]
        assert ours["healthy"] == pytest.approx(row.printed_healthy, abs=0.06)
        assert ours["total"] == pytest.approx(row.printed_total, abs=0.2)


def test_yearly_steps_give_the_spreads_and_shares_of_fus_table_10():
    table = papers.lifetimes(lives=100_000, seed=0).query("source == 'Fu Table 10'")
    assert (abs(table["std"] / table["printed_std"] - 1) < 0.06).all()
    shares = table[table["statistic"] == "healthy_share"]
    assert len(shares) and (abs(shares["mean"] - shares["printed_mean"]) < 0.008).all()


def test_frailty_bands_are_as_wide_as_the_printed_ones():
    table = papers.bands(draws=2000, seed=0)
    ratio = (table["upper"] - table["lower"]) / (table["printed_upper"] - table["printed_lower"])
    assert len(ratio) == 8 and ratio.between(0.85, 1.15).all()
