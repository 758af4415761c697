"""The certificate measures a large problem in whole arrays and chunks, and must find what it would term by term."""

import numpy as np
import pytest

from benchmarks import economies
from gei_pyomo.certificate import survey
from gei_pyomo.certificate.multipliers import revealed
from gei_pyomo.model.layout import Complete
from gei_pyomo.model.stacked import stacked


@pytest.mark.parametrize("economy", [economies.finance(150), economies.finance(40, 0.01), economies.crowd(70)])
def test_a_large_survey_agrees_with_a_flat_one(economy, monkeypatch):
    problem = Complete(stacked(economy)).problem
    x = np.random.default_rng(0).uniform(0.5, 2, len(problem.lower))
    x[problem.loose & np.isinf(problem.lower)] -= 1.25  # positions of both signs, which cancel in a budget

    def measured():
        found = survey.Survey(problem, x)
        margins = revealed(found, 1e-8)
        return found.repeats, [found.value, found.gross, found.size, margins.gap, margins.stake]

    in_arrays, flat = measured()
    assert not in_arrays
    monkeypatch.setattr(survey, "_FLAT", 8)
    monkeypatch.setattr(survey, "_CHUNK", 50)
    in_arrays, large = measured()
    assert in_arrays
    for one, two in zip(flat, large, strict=True):
        np.testing.assert_allclose(two, one, rtol=1e-10, atol=1e-12)
