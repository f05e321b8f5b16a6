"""What the benchmarks measure with, and against."""

import time
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from controller.series import Floats


def cpu_seconds(work: Callable[..., object], *arguments: object, best_of: int = 1) -> float:
    times = []
    for _ in range(best_of):
        began = time.process_time()
        work(*arguments)
        times.append(time.process_time() - began)
    return min(times)


def highs(usd_per_mwh: Floats) -> None:
    """The plainest hindsight: a 1,000 kWh, 1,000 kW battery on 5-minute prices, as one linear program."""
    price, one, hours = usd_per_mwh / 1000, sp.eye(len(usd_per_mwh)), 1 / 12
    balance = sp.hstack([-0.95 * hours * one, hours / 0.95 * one, one - sp.eye(len(price), k=-1)])
    linprog(np.r_[price * hours, (0.01 - price) * hours, 0 * price], A_eq=balance, b_eq=0 * price, bounds=(0, 1000))
