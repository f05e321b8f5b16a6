"""What a site did over a period, as far as its bill depends on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Self

import numpy as np

from controller.history import History
from controller.series import Floats
from controller.site import Site
from controller.slot import Decision


@dataclass(frozen=True)
class Flows:
    grid_kw: Floats
    charge_kw: Floats
    discharge_kw: Floats
    final_stored_kwh: float
    final_backlog_kwh: float

    @classmethod
    def from_decisions(cls, decisions: Sequence[Decision]) -> Self:
        grid_kw, charge_kw, discharge_kw = (
            np.fromiter(map(attrgetter(name), decisions), float, len(decisions))
            for name in ("grid_kw", "charge_kw", "discharge_kw")
        )
        return cls(grid_kw, charge_kw, discharge_kw, decisions[-1].stored_kwh, decisions[-1].backlog_kwh)

    @classmethod
    def baseline(cls, site: Site, history: History) -> Self:
        """No battery use and no deferral. A slot without a reading has the last load known."""
        load_kw = np.append(site.load.typical_kw or 0.0, history.load_kw)
        last_known = np.maximum.accumulate(np.where(np.isnan(load_kw), 0, np.arange(len(load_kw))))
        rest_kw = np.zeros(len(history.starts))
        return cls(load_kw[last_known[1:]], rest_kw, rest_kw, site.battery.start_kwh, 0.0)
