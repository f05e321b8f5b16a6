"""The paper's rule as a policy: its queues become worths, and the slot's problem decides."""

from functools import lru_cache
from math import inf

from msgspec import Struct

from controller.backlog import NEGLIGIBLE_KWH
from controller.guard import NEGLIGIBLE_KW
from controller.modes import Mode
from controller.policies.lyapunov.reasons import battery_reason, work_reason
from controller.policies.lyapunov.slot_problem import Offer, SlotProblem
from controller.policies.lyapunov.weights import Weights, WorkWeights, weights, work_can_outdraw_grid
from controller.policies.price_band import BandTracker, Watch, Week
from controller.policies.wording import NO_PRICE
from controller.policy import Memory, Policy, Proposal, View
from controller.site import Site


class Recent(Struct, frozen=True, gc=False):
    watch: Watch = Watch()
    z_kwh: float = 0.0
    """Z, the epsilon-persistent queue. It grows while work waits, so that a small backlog is served too."""


class Lyapunov(Policy):
    recent_type = Recent
    learned_type = Week

    def __init__(self, site: Site) -> None:
        super().__init__(site)
        self._tracker = BandTracker(site)
        self._problem = SlotProblem(site)
        self._hours = site.slot_hours
        self._weights = lru_cache(1)(lambda band: weights(site, band, self._tracker.fixed is not None))

    def start(self) -> Memory:
        return Memory(Recent(), ())

    def propose(self, memory: Memory, view: View) -> tuple[Memory, Proposal]:
        watch, week = self._tracker.update(memory.recent.watch, memory.learned, view)
        price, z_kwh = view.price_usd_per_mwh, memory.recent.z_kwh
        if price is None or watch.band is None:
            return Memory(Recent(watch, z_kwh), week), NO_PRICE
        tuned = self._weights(watch.band)
        offer = self._offer(view, price, tuned)
        if tuned.work:
            z_kwh, proposal = self._with_deferral(view, offer, tuned, tuned.work, z_kwh)
        else:
            # Work that may not wait is load like any other.
            offer.least_work_kw = offer.most_work_kw = min(view.most_work_kw, offer.top_kw - view.urgent_kw)
            self._taper(offer, tuned)
            battery_kw, work_kw = self._problem.solve(offer)
            proposal = Proposal(battery_kw, battery_reason(self.site, view, offer, battery_kw, work_kw), work_kw)
        return Memory(Recent(watch, z_kwh), week), proposal

    def _offer(self, view: View, price: float, tuned: Weights) -> Offer:
        battery, worth = self.site.battery, tuned.worth(view.stored_kwh)
        # P_peak gives way to the month's billed peak, but never to less than the load. Past the limit the guard sheds.
        due_kw = view.urgent_kw + view.least_work_kw
        top_kw = min(self.site.grid.limit_kw, max(view.ceiling_kw, due_kw, view.urgent_kw + view.deferrable_kw))
        return Offer(
            price,
            view.urgent_kw,
            max(top_kw, due_kw),
            view.can_charge_kw,
            view.can_discharge_kw,
            worth * battery.charge_efficiency,
            worth / battery.discharge_efficiency + battery.wear_usd_per_mwh,
        )

    def _with_deferral(
        self, view: View, offer: Offer, tuned: Weights, work: WorkWeights, z_kwh: float
    ) -> tuple[float, Proposal]:
        """P6, then Z for the next slot (36)."""
        u_kwh = max(view.backlog.kwh - view.deferrable_kw * self._hours, 0.0)
        offer.work_worth = work.worth(u_kwh + z_kwh)
        offer.least_work_kw = view.least_work_kw
        offer.most_work_kw = max(self.site.max_load_kw - view.urgent_kw, view.least_work_kw)
        self._taper(offer, tuned)
        battery_kw, offered_kw = self._problem.solve(offer)
        work_kw = offered_kw
        if offered_kw > view.most_work_kw + NEGLIGIBLE_KW:
            # As printed, P6 buys the whole offer. Buy only for the work that waits, and fit the battery to that load.
            offer.least_work_kw = offer.most_work_kw = view.most_work_kw
            self._taper(offer, tuned)
            battery_kw, work_kw = self._problem.solve(offer)
        if view.mode is Mode.NORMAL:
            z_kwh += work.epsilon_kwh * (u_kwh > NEGLIGIBLE_KWH) - offered_kw * self._hours
            # Only a price above the band can take Z past Z_max, and it should not be remembered for longer.
            z_kwh = min(max(z_kwh, 0.0), work.most_z_kwh)
        reason = battery_reason(self.site, view, offer, battery_kw, work_kw) + work_reason(view, offer, work_kw)
        return z_kwh, Proposal(battery_kw, reason, work_kw)

    def _taper(self, offer: Offer, tuned: Weights) -> None:
        """Stop at the level where worth meets price. A full slot would pass it, and the next undo that at a loss."""
        if tuned.as_printed or tuned.v == inf:
            return
        site, battery, surcharge = self.site, self.site.battery, self.site.market.surcharge
        cheapest = dearest = offer.price_usd_per_mwh
        to_a_step_kw = 0.0
        if surcharge:
            loads_kw = offer.urgent_kw + offer.least_work_kw, min(offer.urgent_kw + offer.most_work_kw, offer.top_kw)
            cheapest += surcharge.marginal_usd_per_mwh(loads_kw[0])
            dearest += surcharge.marginal_usd_per_mwh(loads_kw[1])
            # Getting under a step saves a lump that no marginal price shows.
            over_kw = (kw - step.above_kw for kw in loads_kw for step in surcharge.steps)
            to_a_step_kw = max([0.0, *(kw for kw in over_kw if kw <= offer.most_discharge_kw)])
        if tuned.work and work_can_outdraw_grid(site):
            dearest = max(dearest, offer.work_worth)
        kw_per_usd = tuned.v / self._hours
        charge_kw = (offer.charge_worth - cheapest) * kw_per_usd / battery.charge_efficiency**2
        discharge_kw = (dearest - offer.discharge_worth) * kw_per_usd * battery.discharge_efficiency**2
        offer.most_charge_kw = min(offer.most_charge_kw, max(charge_kw, 0.0))
        offer.most_discharge_kw = min(offer.most_discharge_kw, max(discharge_kw, to_a_step_kw))
