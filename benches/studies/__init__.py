"""The studies of `accuracy.py`.

Each yields, for each replicate, labelled results with the true values beside them.
"""

import numpy as np
import polars as pl

SAMPLED, UNSAMPLED = 60, 15
AREAS = SAMPLED + UNSAMPLED


def grid(rng):
    """The neighbours of areas at random places of a grid of 5 by 15, as a frame and a matrix."""
    places = rng.permutation(AREAS).reshape(5, -1)
    a, b = np.append(places[:, :-1], places[:-1]), np.append(places[:, 1:], places[1:])
    w = np.zeros((AREAS, AREAS))
    w[a, b] = w[b, a] = 1
    return pl.DataFrame({"area": np.append(a, b), "neighbor": np.append(b, a)}), w
