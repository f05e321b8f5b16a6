"""Runs policies over a site's history, and bills them beside doing nothing and beside hindsight."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import fsum
from typing import Self

from controller.billing import Bill, Flows, bill
from controller.hindsight import hindsight
from controller.history import History, slots
from controller.policies import policy_class
from controller.policy import Policy
from controller.site import Site
from controller.slot import Decision
from controller.step import Controller
from tidewatt.analysis.own_policy import checked

# Below a cent there was nothing to save, and a share of it would be noise.
LEAST_HINDSIGHT_USD = 0.01


@dataclass(frozen=True)
class Run:
    """One policy's result."""

    policy: str
    bill: Bill
    discharged_kwh: float
    missed_kwh: float
    guarded_slots: int


@dataclass(frozen=True)
class Study:
    site: Site
    history: History
    policy: type[Policy]
    decisions: list[Decision]
    baseline: Bill
    hindsight: Bill
    runs: tuple[Run, ...]
    """The site's own policy, then those that it is compared with."""

    @property
    def run(self) -> Run:
        return self.runs[0]

    def beside(self, policies: Iterable[str]) -> Self:
        """The same study, with a run of each of these policies too."""
        names = [name for name in policies if name not in [run.policy for run in self.runs]]
        runs = (try_policy(self.site, self.history, name, policy_class(name)) for name in names)
        return replace(self, runs=(*self.runs, *runs))

    def saved_usd(self, result: Bill) -> float:
        return self.baseline.total_usd - result.total_usd

    def share_of_hindsight(self, result: Bill) -> float | None:
        best_usd = self.saved_usd(self.hindsight)
        return self.saved_usd(result) / best_usd if best_usd >= LEAST_HINDSIGHT_USD else None


def decide(site: Site, history: History, policy: type[Policy] | None = None) -> list[Decision]:
    controller = Controller(site, checked(policy or policy_class(site.policy.name)))
    state, step, decisions = controller.start(), controller.step, []
    for slot in slots(site, history):
        state, decision = step(state, slot)
        decisions.append(decision)
    return decisions


def settle(site: Site, history: History, policy: str, decisions: list[Decision]) -> Run:
    flows = Flows.from_decisions(decisions)
    return Run(
        policy,
        bill(site, history, flows),
        discharged_kwh=float(flows.discharge_kw.sum()) * site.slot_hours,
        missed_kwh=fsum(decision.missed_kwh for decision in decisions),
        guarded_slots=sum(decision.guarded for decision in decisions),
    )


def try_policy(site: Site, history: History, name: str, policy: type[Policy]) -> Run:
    return settle(site, history, name, decide(site, history, policy))


def study(site: Site, history: History, policy: type[Policy] | None = None) -> Study:
    """`policy` stands in for the one that the site names."""
    policy = policy or policy_class(site.policy.name)
    baseline = bill(site, history, Flows.baseline(site, history))
    best = hindsight(site, history)
    decisions = decide(site, history, policy)
    return Study(
        site, history, policy, decisions, baseline, best, (settle(site, history, site.policy.name, decisions),)
    )


def cycles(site: Site, discharged_kwh: float) -> float:
    """How many times the energy above the reserve was spent."""
    battery = site.battery
    return discharged_kwh / battery.discharge_efficiency / battery.usable_kwh if battery.usable_kwh else 0.0


def demand_savings_usd(without: Bill, result: Bill) -> list[float]:
    """What each month saved on its demand charges."""
    return [
        fsum(before.items_usd[item] - after.items_usd[item] for item in before.billed_kw)
        for before, after in zip(without.months, result.months, strict=True)
    ]
