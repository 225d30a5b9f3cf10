"""Searches a signal for pulses, jumps and changes, by branch and bound.

Bounds rule out whole boxes of space and time, and the rest are cut smaller. A bound may be far too
wide, so an event is reported only once values at some point confirm it. For the same reason there
is a limit on the boxes in hand, beyond which only those with the widest bounds are followed.
"""

import numpy as np
from sympy import Expr

from mgsim.expressions.boxes import Boxes, Signal

_MOST_BOXES = 8192
_FIRST_BOXES = 256  # enough to confirm most pulses, at far less cost
_MOST_JUMPS = 64  # points at which a test may change in one span, if their times are wanted
_ROUNDING = 1e-12
_HALVINGS = 54  # bring a span down to the spacing of floats
# Times round a span, in units of its length. They are uneven, so that no period fits them all.
_AROUND = np.array([-1.5, -0.57, 0.13, 0.5, 0.89, 1.61, 2.5])[:, None]


def is_monotone(signal: Signal, unseen: frozenset[Expr]) -> bool:
    """Whether it is sure never to fall, or never to rise, apart from the jumps that are unseen."""
    falls, rises = signal.bounds(signal.whole(np.zeros(1), np.full(1, 1e100)), unseen).slope
    return bool(falls[0] >= 0 or rises[0] <= 0)


def pulses(
    signal: Signal, start: np.ndarray, end: np.ndarray, unseen: frozenset[Expr]
) -> np.ndarray:
    """For each span of time, whether the signal both rises and falls steeply at some point.

    A steep slope would cover, in half the span, the largest swing that samples round the span show
    at any point. So a step of half a span without a pulse sees all that happens in it. A span that
    is too long for the bounds to say anything counts as having one.
    """
    found, boxes = np.zeros(len(start), dtype=bool), signal.whole(start, end)
    for most in (_FIRST_BOXES, _MOST_BOXES):
        search = _PulseSearch(signal, unseen, len(start), most)
        found |= search.confirm(search.suspects(boxes))
        boxes = boxes.take((search.was_cut_short & ~found)[boxes.owner])
        if not boxes.size:
            break
    return found | search.is_opaque


class _PulseSearch:
    def __init__(self, signal: Signal, unseen: frozenset[Expr], spans: int, most: int) -> None:
        self._signal, self._unseen, self._most = signal, unseen, most
        self._steep, self._size = np.zeros((2, spans))
        self.was_cut_short, self.is_opaque = np.zeros((2, spans), dtype=bool)

    def suspects(self, boxes: Boxes) -> Boxes:
        """The points whose bounds allow a pulse."""
        while True:
            falls, rises = self._signal.bounds(boxes, self._unseen).slope
            scores = np.minimum(-falls, rises)
            boxes, scores = boxes.take(is_mixed := scores > 0), scores[is_mixed]
            if not boxes.size:
                return boxes
            length = boxes.end - boxes.start
            values = self._signal.sample(boxes, np.maximum(boxes.start + length * _AROUND, 0))
            lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
            np.fmax.at(self._steep, boxes.owner, 2 * (highest - lowest) / length)
            np.fmax.at(self._size, boxes.owner, np.fmax(highest, -lowest))
            is_steep = scores > self._steep[boxes.owner]
            boxes = boxes.take(is_steep)
            boxes = self._best(boxes, scores[is_steep], boxes.owner, self._most)[0]
            if boxes.is_point.all():
                return boxes
            boxes = boxes.split_in_space()

    def confirm(self, points: Boxes) -> np.ndarray:
        """For each span, whether values at one of the points show a pulse."""
        found, span = np.zeros(len(self._steep), dtype=bool), points.owner
        if not points.size:
            return found
        shown = np.zeros((2, points.size), dtype=bool)  # a fall, and a rise
        boxes, signs = points._replace(owner=np.arange(points.size)), np.array([[-1], [1]])
        low, high = self._signal.bounds(points).value
        # Bounds that stay wider than this are neither closing in nor borne out by any sample.
        vague = np.fmax((high - low) / 2, 2 * self._size[span])
        for _ in range(_HALVINGS // 3):
            boxes = boxes.split_in_time(8)
            steep = self._steep[span[boxes.owner]]
            bounds = self._signal.bounds(boxes, self._unseen)
            before, after = self._signal.sample(boxes, ends := np.array([boxes.start, boxes.end]))
            noise = _ROUNDING * np.fmax(*self._signal.magnitude.sample(boxes, ends)) + 1e-300
            slopes = signs * np.array(bounds.slope)
            is_steep = (slopes > steep) & ~(bounds.value[1] <= bounds.value[0] + noise)
            is_shown = signs * (after - before) > steep * (boxes.end - boxes.start) + noise
            rows, columns = np.nonzero(is_steep & is_shown)
            shown[rows, boxes.owner[columns]] = True
            found[span[shown.all(axis=0)]] = True

            possible, (rows, columns) = shown.copy(), np.nonzero(is_steep)
            possible[rows, boxes.owner[columns]] = True
            is_open = (possible.all(axis=0) & ~found[span])[boxes.owner]
            scores = np.where(is_steep & ~shown[:, boxes.owner] & is_open, slopes, 0).max(axis=0)
            is_vague = (scores > 0) & (bounds.value[1] - bounds.value[0] > vague[boxes.owner])
            unclear, boxes = span[boxes.owner[is_vague]], boxes.take(scores > 0)
            boxes, crowded = self._best(
                boxes, scores[scores > 0], span[boxes.owner], self._most // 8
            )
            self.is_opaque[np.intersect1d(unclear, crowded)] = True
            if not boxes.size:
                break
        return found

    def _best(
        self, boxes: Boxes, scores: np.ndarray, spans: np.ndarray, most: int
    ) -> tuple[Boxes, np.ndarray]:
        share = max(4, most // max(1, int(np.count_nonzero(np.bincount(spans)))))
        boxes, crowded = boxes.best(scores, spans, share)
        self.was_cut_short[crowded] = True
        return boxes, crowded


def jumps(
    signal: Signal, test: Expr, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a test within a signal makes it jump at some point; and for each span,
    whether it has too many to list.
    """
    switch, is_crowded = Signal(test, signal.points), np.zeros(len(start), dtype=bool)
    boxes = switch.whole(start, end)
    while True:
        boxes = boxes.take(np.isinf(switch.bounds(boxes).slope).any(axis=0))
        is_crowded |= np.bincount(boxes.owner, minlength=len(start)) > _MOST_JUMPS
        boxes = boxes.take(~is_crowded[boxes.owner])
        if boxes.is_point.all():
            break
        boxes = boxes.split_in_space()
    before, after = switch.sample(boxes, np.array([boxes.start, boxes.end]))
    boxes, before = boxes.take(before != after), before[before != after]
    if not boxes.size:
        return boxes.end, is_crowded
    low, high = boxes.start, boxes.end
    for _ in range(_HALVINGS):
        is_early = switch.sample(boxes, middle := (low + high) / 2) == before
        low, high = np.where(is_early, middle, low), np.where(is_early, high, middle)

    # Other factors may switch the signal off wherever this test changes.
    around = signal.whole(low * (1 - _ROUNDING), high * (1 + _ROUNDING))
    shared = [axis in switch.points for axis in signal.points]
    around.first[shared], around.extent[shared] = boxes.first, 1
    return high[np.isinf(signal.bounds(around).slope).any(axis=0)], is_crowded


def departure(signal: Signal, edges: np.ndarray, margin: float) -> float | None:
    """A time between the first and last of some `edges` at which the signal is, at some point,
    more than `margin` from its first value there.
    """
    boxes = signal.whole(edges[:-1], edges[1:])
    for _ in range(_HALVINGS):
        times = np.array([np.full(boxes.size, edges[0]), boxes.start, boxes.end])
        values = signal.sample(boxes, times)
        if (has_left := np.abs(values - values[0]) > margin).any():
            return float(times[has_left].min())
        (low, high), (falls, rises) = signal.bounds(boxes)
        with np.errstate(all="ignore"):
            reach = np.fmin(high - low, np.maximum(-falls, rises) * (boxes.end - boxes.start))
        # A small change in each span may add up, so a block is not cleared by the margin itself.
        is_open = reach > np.where(boxes.is_point, margin, margin / len(edges))
        is_open &= ~boxes.is_point | ((falls < 0) & (rises > 0))
        boxes = boxes.take(is_open)
        if not boxes.size:
            break
        boxes = boxes.best(reach[is_open], 0 * boxes.owner, _MOST_BOXES // 16)[0]
        boxes = boxes.split_in_space().split_in_time(8 if boxes.is_point.all() else 2)
    return None


def size_until(signal: Signal, time: float) -> float:
    """The largest magnitude in a sample of points and of times. The true one may be larger."""
    boxes = signal.whole(np.zeros(1), np.zeros(1))
    while boxes.size < 64 and not boxes.is_point.all():
        boxes = boxes.split_in_space()
    times = np.linspace(0, time, 129 if signal.points else 1025)[:, None]
    return float(np.nan_to_num(np.abs(signal.sample(boxes, times))).max())
