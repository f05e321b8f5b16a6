import numpy as np
import pytest

from controller.unit_cost import Step, Surcharge
from tests.support.sites import decide, make_history, make_site

CONVEX = Surcharge(2, 0.5)
STEPPED = Surcharge(steps=(Step(2500, 5), Step(1000, 3)))
DRAWS_KW = np.linspace(0, 4000, 4001)


def lower_bound(surcharge):
    return np.max([slope * DRAWS_KW / 1000 + base for slope, base in surcharge.lower_lines(4000)], axis=0)


def test_costs_worked_by_hand():
    assert (CONVEX.usd_per_mwh(2000.0), CONVEX.usd_per_hour(2000.0), CONVEX.marginal_usd_per_mwh(2000.0)) == (6, 12, 14)
    assert STEPPED.usd_per_mwh(np.array([1000, 1001, 2500 + 1e-9, 3000])).tolist() == [0, 3, 3, 8]


@pytest.mark.parametrize("surcharge", [CONVEX, STEPPED, Surcharge(2, 0.5, STEPPED.steps), Surcharge()])
def test_the_lower_lines_never_pass_the_cost(surcharge):
    assert (lower_bound(surcharge) <= surcharge.usd_per_hour(DRAWS_KW) + 1e-9).all()


def test_the_lower_lines_are_tight():
    assert lower_bound(CONVEX) == pytest.approx(CONVEX.usd_per_hour(DRAWS_KW), abs=0.15)
    assert lower_bound(STEPPED)[[1000, 2500, 4000]] == pytest.approx([0, 7.5, 32])


def test_the_papers_rule_discharges_to_get_under_a_step_and_charges_up_to_it():
    surcharge = {"steps": [{"above_kw": 2500, "usd_per_mwh": 40}]}
    site = make_site(policy={"name": "lyapunov"}, market={"surcharge": surcharge})
    decisions = decide(site, make_history(np.full(49, 50), np.append(np.full(48, 2000), 2600)))
    assert decisions[0].grid_kw == pytest.approx(2500)
    assert decisions[-1].grid_kw <= 2500 + 1e-6
