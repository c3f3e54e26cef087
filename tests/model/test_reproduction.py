import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vaxplan
from support import QUIET, make_study

LOCKDOWN = vaxplan.load_study("lockdown").dynamics
SHARE, RATE = st.floats(0.05, 0.95), st.floats(0.01, 1)


@given(
    st.fixed_dictionaries(
        {
            "beta_S": RATE,
            "beta_A": RATE,
            "p": SHARE,
            "kappa": RATE,
            "efficacy": SHARE,
            "lambda_V": st.floats(0, 0.02),
        }
    )
)
def test_lockdown_matches_its_closed_form(changes):
    v = LOCKDOWN.fixed | changes
    mu = v["mu"]
    symptomatic = v["p"] * v["beta_S"] / (v["gamma_S"] + v["delta_H"] + mu)
    silent = (1 - v["p"]) * v["beta_A"] / (v["gamma_A"] + mu)
    vaccinated = v["lambda_V"] / (v["lambda_V"] + v["delta_V"] + mu)
    locked = v["theta"] * mu / (v["delta_L"] + v["lambda_V"] + mu)
    factor = v["kappa"] / (v["kappa"] + mu) * (1 - (1 - v["leak"]) * locked - v["efficacy"] * vaccinated)
    found = LOCKDOWN.reproduction(v)
    assert found.total == pytest.approx(factor * (symptomatic + silent), rel=1e-6)
    assert found.parts["I_S"] == pytest.approx(factor * symptomatic, rel=1e-6)


def test_hosts_and_vectors_give_the_ross_macdonald_root(tmp_path):
    flows = {
        "bite": {"from": "S", "to": "I", "rate": "0.3 * S * Z / (S + I)"},
        "cure": {"from": "I", "to": "S", "rate": "0.1 * I"},
        "feed": {"from": "M", "to": "Z", "rate": "0.2 * M * I / (S + I)"},
        "hatch": {"to": "M", "rate": "500"},
        "die": {"from": "M", "rate": "0.125 * M"},
        "die_Z": {"from": "Z", "rate": "0.125 * Z"},
    }
    model = {"compartments": ["S", "I", "M", "Z"], "infected": ["I", "Z"], "flows": flows}
    dynamics = make_study(tmp_path, {"initial": {"S": 990, "I": 10, "M": 100}}, model=model).dynamics
    assert dynamics.reproduction({}).total == pytest.approx(np.sqrt(0.3 * 0.2 * 4 / (0.1 * 0.125)))


def test_a_growing_population_is_flagged():
    dynamics = vaxplan.load_study("wang").dynamics
    found = dynamics.reproduction(dynamics.fixed)
    assert not found.at_equilibrium
    assert found.total == pytest.approx(0.001 * 1165 * 0.5 / (1.0 * 0.8))


def test_thresholds_match_the_reports_formula(tmp_path):
    study = vaxplan.load_study("sage-bocop", {"parameters.efficacy": 0.9, "parameters.lambda_V": 0.004})
    record = vaxplan.r0(study, tmp_path, progress=False).record
    r0, loss = record["R0"], 3.65296804e-5 + 1 / 365
    assert record["table"][1]["median"] == pytest.approx(r0 * (1 - 0.9 * 0.004 / (loss + 0.004)))
    assert record["least_efficacy"]["median"] == pytest.approx(
        (r0 - 1) * (loss + 0.004) / (r0 * 0.004), rel=1e-5
    )
    assert record["least_vaccination_rate"]["median"] == pytest.approx(
        loss * (r0 - 1) / (1 - r0 * 0.1), rel=1e-5
    )
    assert (tmp_path / "r0.png").stat().st_size > 10_000


def test_a_weak_vaccine_is_said_never_to_be_enough(tmp_path):
    result = vaxplan.r0(vaxplan.load_study("sage-bocop", {"parameters.efficacy": 0.2}), tmp_path, **QUIET)
    assert "No vaccination rate brings R under 1" in repr(result)
    assert result.record["least_vaccination_rate"]["median"] is None
