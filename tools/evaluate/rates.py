"""The two ROC kinds of Valsesia et al. (2015, section V), from a table of scores."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_POINTS = 400


@dataclass(frozen=True, eq=False)
class Scores:
    values: NDArray[np.float64]
    """(queries, cameras), higher for more alike; NaN where a pair was not compared."""
    truth: NDArray[np.int64]
    """(queries,): the column of the true camera, or -1 for a stranger."""

    @property
    def own(self) -> NDArray[np.float64]:
        """Each query's score with its camera; -inf for a stranger, or if there is none."""
        values = self.values[np.arange(self.truth.size), self.truth]
        return np.where((self.truth < 0) | np.isnan(values), -np.inf, values)

    @property
    def others(self) -> NDArray[np.float64]:
        """`values`, with -inf for the true camera and for pairs not compared."""
        is_own = np.arange(self.values.shape[1]) == self.truth[:, None]
        return np.where(is_own | np.isnan(self.values), -np.inf, self.values)


def summarise(scores: Scores) -> dict[str, Any]:
    """Counts at two thresholds, and both curves as lists of [x, y] from strict to lax.

    `pair_roc` is the true positive rate against the false positive rate, over single pairs.
    `search_roc` is the true detection rate (only the right camera passes) against the false
    acceptance rate (some wrong one does), over queries.
    """
    own, others = scores.own, scores.others
    genuine, impostors = own[scores.truth >= 0], others[np.isfinite(others)]
    best_other = others.max(1)
    thresholds = np.concatenate([genuine, impostors, [-np.inf]])
    thresholds = np.unique(thresholds)[::-1]
    known = max(genuine.size, 1)
    detected, false_alarms = _above(genuine, thresholds), _above(impostors, thresholds)
    alone = detected - _above(np.minimum(own, best_other), thresholds)
    false_rate = false_alarms / max(impostors.size, 1)
    spread = float(impostors.std()) if impostors.size > 1 else 0.0
    middle = float(np.median(genuine)) if genuine.size else -np.inf
    return {
        "queries": genuine.size,
        "impostor_pairs": impostors.size,
        "detected_without_false_alarm": int(detected[false_alarms == 0].max()),
        "detected_at_1_percent": int(detected[false_rate <= 0.01].max()),
        "separation": round(middle / spread, 2) if spread and np.isfinite(middle) else None,
        "pair_roc": _corners(false_rate, detected / known),
        "search_roc": _corners(_above(best_other, thresholds) / max(own.size, 1), alone / known),
    }


def _above(values: NDArray[np.float64], thresholds: NDArray[np.float64]) -> NDArray[np.int64]:
    return values.size - np.searchsorted(np.sort(values), thresholds, side="right")


def _corners(x: NDArray[np.float64], y: NDArray[np.float64]) -> list[list[float]]:
    """The curve without the points inside its straight runs, thinned if still long."""
    points = np.column_stack([x, y])
    points = points[np.concatenate([[True], np.diff(points, axis=0).any(1)])]
    keep = np.ones(len(points), bool)
    keep[1:-1] = (points[:-2] != points[2:]).all(1)
    points = points[keep]
    if len(points) > _MOST_POINTS:
        points = points[np.linspace(0, len(points) - 1, _MOST_POINTS).round().astype(int)]
    return points.round(6).tolist()
