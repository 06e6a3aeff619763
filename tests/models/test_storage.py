import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cann_health as ch

FIXTURES = Path(__file__).parent.parent / "fixtures"
PEOPLE = pd.DataFrame({"age": [61, 75.5, 98], "year": 2003, "female": [0, 1, 1], "region": ["west", "north", "south"]})


@pytest.fixture(scope="module")
def model(curved_counts):
    return ch.fit(curved_counts, "cmet", recipe="paper", width=8, epochs=1, bootstrap=2)


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model")
    return tmp_path / "model"


def test_a_new_process_predicts_the_same_for_a_single_row_without_lightning_or_statsmodels(model, saved):
    script = (
        "import sys, pandas, cann_health as ch;"
        f"row = pandas.DataFrame({PEOPLE.iloc[[1]].to_dict()});"
        f"print(ch.load({str(saved)!r}).intensities(row).to_numpy()[0].tolist());"
        "assert not {'pytorch_lightning', 'statsmodels'} & set(sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose(json.loads(printed), model.intensities(PEOPLE).iloc[1], rtol=1e-5)


def test_replicas_and_facts_are_saved_too(model, saved):
    loaded = ch.load(saved)
    assert loaded.about == model.about
    pd.testing.assert_frame_equal(loaded.replicas[1].intensities(PEOPLE), model.replicas[1].intensities(PEOPLE))


def edit_manifest(folder, change):
    manifest = json.loads((folder / "model.json").read_text())
    change(manifest)
    (folder / "model.json").write_text(json.dumps(manifest))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: next(folder.glob("*.safetensors")).unlink(), "is missing"),
        (lambda folder: next(folder.glob("*.safetensors")).write_bytes(b"cut short"), "has changed"),
        (lambda folder: (folder / "model.json").write_text('{"format'), "cannot be read"),
        (lambda folder: (folder / "model.json").unlink(), "not a saved model"),
        (lambda folder: edit_manifest(folder, lambda saved: saved["model"]["transitions"].reverse()), "has changed"),
        (lambda folder: edit_manifest(folder, lambda saved: saved.update(format=99)), "Upgrade"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(saved, damage, message):
    damage(saved)
    with pytest.raises(ch.DataError, match=message):
        ch.load(saved)


@pytest.mark.parametrize("failing", [".safetensors", ".json"])
def test_a_failed_save_leaves_the_old_model_whole(model, saved, curved_counts, monkeypatch, failing):
    rename = Path.replace

    def disk_full(source, target):
        if target.suffix == failing:
            raise OSError(28, "No space left on device")
        return rename(source, target)

    monkeypatch.setattr(Path, "replace", disk_full)
    with pytest.raises(ch.DataError, match="No space"):
        ch.fit(curved_counts, "glm").save(saved)
    pd.testing.assert_frame_equal(ch.load(saved).intensities(PEOPLE), model.intensities(PEOPLE))


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (PEOPLE.assign(region=["west", "east", "west"]), "'region' has a category .* \\(east at row 1\\)"),
        (PEOPLE.assign(female=[0, 1, np.nan]), "'female' has no value .*row 2"),
        (PEOPLE.assign(female=[0, 2, 1]), "'female' was 0 or 1"),
        (PEOPLE.assign(age=[np.inf, 70, 70]), "'age' is not a finite number"),
        (PEOPLE.drop(columns="female"), "needs 'female'"),
    ],
)
def test_bad_rows_at_prediction_are_named(model, frame, message):
    with pytest.raises(ch.DataError, match=message):
        model.intensities(frame)


@pytest.mark.parametrize("name", ["glm", "cmet", "cmet_paper"])
def test_models_saved_in_format_1_still_predict_what_they_did(name):
    folder = FIXTURES / "format_1" / name
    stored = pd.read_csv(folder / "predictions.csv")
    predicted = ch.load(folder).intensities(stored)
    np.testing.assert_allclose(predicted, stored[predicted.columns], rtol=1e-5)


def test_a_note_that_json_cannot_hold_is_refused_before_anything_is_written(tmp_path):
    model = ch.published("li_static")
    model.about["people"] = np.int64(3)
    with pytest.raises(ch.DataError, match=r"plain values in model\.about"):
        model.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("given", [PEOPLE.to_dict("list"), PEOPLE.iloc[0]])
def test_intensities_ask_for_a_frame(model, given):
    with pytest.raises(ch.DataError, match="takes a DataFrame"):
        model.intensities(given)


def test_a_folder_that_is_no_path_is_refused(model):
    for call in (ch.load, model.save):
        with pytest.raises(ch.DataError, match="takes the path of a folder"):
            call(None)
