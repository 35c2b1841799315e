import pytest
from conftest import GAMMA, SIZES

import bayesbm as bm
from bayesbm.study import models

pytestmark = pytest.mark.quick


def run(folder, text):
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return bm.run(folder / "study.toml", folder / "out")


def test_a_table_of_claim_sizes_has_no_years_to_count(tmp_path):
    table = "[[table]]\nmax_years = 100\nmax_claims = 60"
    assert len(run(tmp_path, f'model = "{SIZES}"\n{table}').steps["Bonus-malus table"].frame) == 61
    with pytest.raises(bm.InputError, match=r"^Cells in the table: 6,100"):
        run(tmp_path, f'model = "{GAMMA}"\n{table}')


def test_a_study_refuses_early_the_horizon_that_its_step_would(tmp_path):
    with pytest.raises(bm.InputError, match=r"^horizon must be between 2 and 100, not 1"):
        run(tmp_path, f'model = "{GAMMA}"\n[[scale]]\nrules = "brazil"\nhorizon = 1')


def test_a_saved_fit_is_opened_once(tmp_path, quick_fit, monkeypatch):
    opened = []
    monkeypatch.setattr(models, "open_model", lambda text: opened.append(text) or quick_fit)
    (tmp_path / "fit.nc").touch()
    result = run(tmp_path, 'model = "fit.nc"\ntable = [{}, { max_years = 2 }]')
    assert len(result.steps) == 2 and len(opened) == 1
