"""A unit cost that rises with the power drawn: the paper's C(P)."""

from controller.settings import NonNegative, Section


class Surcharge(Section, frozen=True):
    """The `[market.surcharge]` section: what each MWh costs on top of the price, given the grid draw."""

    usd_per_mwh_per_mw: NonNegative = 0.0

    def usd_per_mwh(self, grid_kw: float) -> float:
        return self.usd_per_mwh_per_mw * grid_kw / 1000
