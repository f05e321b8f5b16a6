"""A spread of values, summed up by the mean of each band of its ranks."""

import numpy as np

from controller.series import Floats


def band_means(ranked: Floats, edges: Floats) -> Floats:
    """`edges` are shares of all the values, from 0 to 1. With no values, each mean is zero."""
    count = len(ranked)
    totals = np.interp(edges * count, np.arange(count + 1), np.concatenate(([0.0], ranked.cumsum())))
    means: Floats = (totals[1:] - totals[:-1]) / (edges[1:] - edges[:-1]) / max(count, 1)
    return means
