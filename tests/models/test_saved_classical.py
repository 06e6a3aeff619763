from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import cann_health as ch

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format_1"


@pytest.mark.parametrize("name", ["terms", "hanewald", "frailty"])
def test_models_saved_in_format_1_still_predict_what_they_did(name):
    stored, model = pd.read_csv(FIXTURES / name / "predictions.csv"), ch.load(FIXTURES / name)
    predicted = model.intensities(stored)
    np.testing.assert_allclose(predicted, stored[predicted.columns], rtol=1e-8)
    assert (model.coefficients()["std_error"] > 0).all()
    assert model.parameter_draws(1, torch.Generator().manual_seed(0))[0].log_intensities(stored).isfinite().all()
