"""P3 and P6 as the paper prints them, searched over a grid, against the policy's choice."""

import numpy as np
import pytest

from controller.policies.lyapunov import Lyapunov
from controller.policies.lyapunov.policy import Recent
from controller.policies.lyapunov.slot_problem import Offer, SlotProblem
from controller.policy import Memory
from tests.support.paper import hourly_site, open_view

SHAPES = ["flat", "convex", "stepped"]
CASES = 250


def unit_cost(random, shape, p_peak):
    """The `[market]` section, C(P) less the price, and what that adds to chi. Steps lie on whole numbers."""
    if shape == "flat":
        return {}, lambda p: 0 * p, 0
    a, b = random.uniform(0, 0.3), random.choice([0, random.uniform(0, 0.005)])
    count = 2 if shape == "stepped" else 0
    steps = [(int(random.integers(1, p_peak)), random.uniform(0, 8)) for _ in range(count)]
    surcharge = {
        "usd_per_mwh_per_mw": float(a * 1e3),
        "usd_per_mwh_per_mw_squared": float(b * 1e6),
        "steps": [{"above_kw": kw, "usd_per_mwh": usd} for kw, usd in steps],
    }
    chi = 2 * a * p_peak + 3 * b * p_peak**2 + sum(usd for _, usd in steps)
    return {"surcharge": surcharge}, lambda p: a * p + b * p**2 + sum(usd * (p > kw + 1e-6) for kw, usd in steps), chi


def fixed_costs(random):
    """In the units of kWh × $/MWh, and as the site file gives them."""
    c_rc, c_dc = (random.uniform(0, 60, 2) * random.integers(0, 2)).tolist()
    return c_rc, c_dc, {"charge_cost_usd": c_rc / 1000, "discharge_cost_usd": c_dc / 1000}


def eighths(low, high):
    return np.arange(low * 8, high * 8 + 1) / 8


@pytest.mark.parametrize("shape", SHAPES)
def test_p3(shape):
    random, signs = np.random.default_rng(1), set()
    for _ in range(CASES):
        r_max, d_max, y_min, w = random.integers(1, 25, 4).tolist()
        p_peak, y_max = w + int(random.integers(2, 30)), y_min + r_max + d_max + random.uniform(1, 200)
        market, extra, chi_extra = unit_cost(random, shape, p_peak)
        c_rc, c_dc, costs = fixed_costs(random)
        site = hourly_site(y_min, y_max, r_max, d_max, p_peak, (-5, 50), costs, market=market)
        y, c, chi = random.uniform(y_min, y_max), random.uniform(-5, 50), 50 + chi_extra
        v = (y_max - y_min - r_max - d_max) / (chi + 5)
        x = y - v * chi - d_max - y_min

        policy = Lyapunov(site)
        chosen = w + policy.propose(policy.start(), open_view(site, c, y, w))[1].battery_kw
        p = np.append(eighths(max(0, w - d_max), min(p_peak, w + r_max)), chosen)
        objective = x * p + v * (p * (c + extra(p)) + c_rc * (p > w) + c_dc * (p < w))
        assert p[0] - 1e-9 <= chosen <= p[-2] + 1e-9
        assert objective[-1] <= objective.min() + 1e-6
        signs.add(np.sign(chosen - w))
    assert signs == {-1, 0, 1}


@pytest.mark.parametrize("shape", SHAPES)
def test_p6(shape):
    """The battery is sized so that the deadline's V is V_ext, and the site may serve all that P6 can offer."""
    random, seen = np.random.default_rng(2), set()
    for _ in range(CASES):
        r_max, d_max, y_min, epsilon, w2 = random.integers(1, 12, 5).tolist()
        p_peak, deadline = 12 + epsilon + max(r_max, d_max), int(random.integers(4, 40))
        market, extra, chi_extra = unit_cost(random, shape, p_peak)
        c_rc, c_dc, costs = fixed_costs(random)
        chi, w1_max, w_max = 50 + chi_extra, epsilon, p_peak + d_max
        v = float(epsilon * deadline - w1_max - epsilon) / (2 * chi)
        y_max = y_min + r_max + d_max + w1_max + epsilon + v * float(chi - 5)
        site = hourly_site(
            y_min, float(y_max), r_max, d_max, p_peak, (5, 50), costs, w_max, market=market,
            load={"max_urgent_kw": 12}, deferral={"share": w1_max / w_max, "deadline_hours": deadline},
        )  # fmt: skip
        y, c, (u, z) = random.uniform(y_min, y_max), random.uniform(5, 50), random.uniform(0, 0.6 * v * chi, 2)
        x = y - (v * chi + w1_max + epsilon) - d_max - y_min

        # So much arrives in this slot that no purchase is trimmed. Arrivals are not yet part of U.
        view = open_view(site, c, y, w2, arrival_kw=1000, waiting_kwh=u)
        proposal = Lyapunov(site).propose(Memory(Recent(z_kwh=z), ()), view)[1]
        p, net = (grid.ravel() for grid in np.meshgrid(eighths(0, p_peak), eighths(-d_max, r_max)))
        p, net = np.append(p, w2 + proposal.work_kw + proposal.battery_kw), np.append(net, proposal.battery_kw)
        objective = (u + z) * p - v * (p * (c + extra(p)) + c_rc * (net > 0) + c_dc * (net < 0)) - (x + u + z) * net
        assert -1e-9 <= p[-1] <= p_peak + 1e-9
        assert -d_max <= net[-1] <= r_max
        assert proposal.work_kw >= 0
        assert objective[-1] >= objective[p - net >= w2].max() - 1e-5
        seen.add((np.sign(proposal.battery_kw), proposal.work_kw > 0))
    assert len(seen) == 6


@pytest.mark.parametrize("shape", SHAPES)
def test_any_offer_with_losses_and_due_work(shape):
    random = np.random.default_rng(3)
    for _ in range(CASES):
        r_max, d_max, urgent, least, span, room = random.integers(0, 15, 6).tolist()
        top = urgent + least + room + 2
        market, extra, _ = unit_cost(random, shape, top)
        c_rc, c_dc, costs = fixed_costs(random)
        price, charge_worth, discharge_worth, work_worth = random.uniform(-30, 60, 4).tolist()
        offer = Offer(price, urgent, top, r_max, d_max, charge_worth, discharge_worth, least, least + span, work_worth)
        chosen = SlotProblem(hourly_site(0, 100, r_max, d_max, top, (0, 1), costs, market=market)).solve(offer)

        grids = np.meshgrid(eighths(-d_max, r_max), eighths(least, least + span))
        net, work = (np.append(grid.ravel(), value) for grid, value in zip(grids, chosen, strict=True))
        p = urgent + work + net
        battery = np.where(net > 0, charge_worth * net - c_rc, discharge_worth * net - c_dc * (net < 0))
        gain = battery + work_worth * work - p * (price + extra(p))
        feasible = (p >= -1e-9) & (p <= top + 1e-9) & (work >= least) & (work <= least + span)
        assert feasible[-1]
        assert gain[-1] >= gain[feasible].max() - 1e-3
