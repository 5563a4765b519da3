"""Upper bounds, as natural logarithms, on the chance that independent random signs score so high.

Each test holds whatever the weights are, so long as the signs had no part in choosing them.
"""

from __future__ import annotations

import numpy as np

_RATES = np.geomspace(0.01, 60, 28)
_SHARES, _SIZES = (each.ravel() for each in np.meshgrid([1, 0.2, 0.02], [0.25, 0.5, 1, 2, 4]))


def hoeffding(scores: np.ndarray) -> np.ndarray:
    """A score is a weighted sum of signs over the weights' norm."""
    return -(np.maximum(scores, 0) ** 2) / 2


def cumulants(weights: np.ndarray) -> np.ndarray:
    """Return the logarithm of E exp(rate * sum), for each rate. Those of independent sums add up."""
    products = _RATES[:, None] * weights
    return np.asarray((np.logaddexp(products, -products) - np.log(2)).sum(axis=1))


def chernoff(sums: np.ndarray, their_cumulants: np.ndarray) -> np.ndarray:
    """For few signs with weights within +-1, where it is much tighter than Hoeffding's."""
    return np.minimum((their_cumulants - sums[:, None] * _RATES).min(axis=1), 0)


class Mixture:
    """Pools independent scores of which only some may show anything, as when a leak is mixed with other pictures.

    Each factor 1 - share + share * exp(size * score - size^2 / 2) has a mean of at most 1, and so has the
    mean of their products. By Markov's inequality, one over that is a bound.
    """

    def __init__(self, count: int) -> None:
        self._products = np.zeros((count, len(_SHARES)))

    def add(self, scores: np.ndarray) -> None:
        present = np.log(_SHARES) + _SIZES * scores[:, None] - _SIZES**2 / 2
        self._products += np.logaddexp(np.log(np.maximum(1 - _SHARES, 1e-300)), present)

    def bound(self) -> np.ndarray:
        return np.minimum(np.log(len(_SHARES)) - np.logaddexp.reduce(self._products, axis=1), 0)
