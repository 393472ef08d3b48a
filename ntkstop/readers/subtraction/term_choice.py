"""Which of a loss's residuals to monitor, where it has several."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from torch import Tensor

from ntkstop.batches.source import Batches, CachedBatch
from ntkstop.readers.subtraction.search import SLOPE_TOLERANCE, LossTerms
from ntkstop.replay.differences import CallSite
from ntkstop.replay.layout import Layout, compares_rows, is_difference, layout_of
from ntkstop.replay.replayer import Replayer
from ntkstop.reporting.doubts import Doubt
from ntkstop.runtime.aliases import Key
from ntkstop.runtime.rows import Array, on_cpu

# A term is slight if both its factor and its size are less than this fraction of the largest.
SLIGHT = 1 / 20
TRIAL_ROWS = 16


class TermChoice:
    """It decides on the first batch that has several terms, and adds what it finds to `doubts`."""

    def __init__(
        self, replayer: Replayer, batches: Batches, terms: LossTerms, doubts: list[Doubt]
    ) -> None:
        self._replayer = replayer
        self._batches = batches
        self._terms = terms
        self._doubts = doubts
        self._is_on_pairs_at: dict[Hashable, bool] = {}
        self._ignored: set[CallSite] | None = None

    def chosen_layouts(
        self, batch: CachedBatch, predictions: dict[CallSite, Tensor], rows: int | None
    ) -> dict[CallSite, Layout]:
        """Terms on the batch's mean, or on pairs of rows, count only if there is no other."""
        layouts = {site: layout_of(prediction, rows) for site, prediction in predictions.items()}
        layouts = {site: layout for site, layout in layouts.items() if layout.places.size}
        unpaired = [site for site in layouts if not self._is_on_pairs(site, predictions[site])]
        usable = {site: layouts[site] for site in unpaired if not _is_on_the_mean(layouts[site])}
        if len(usable) > 1 and self._ignored is None:
            self._ignored = self._lighter(batch, usable)
        heavy = [site for site in usable if site not in (self._ignored or ())]
        heavy_on_rows = [site for site in heavy if layouts[site].by_row]
        kept = heavy_on_rows or heavy or unpaired or list(layouts)
        if len(kept) < len(layouts):
            self._doubt(Doubt.PART_OF_LOSS)
        if layouts and not unpaired:
            self._doubt(Doubt.ROW_DIFFERENCES)
        return {site: layouts[site] for site in kept}

    def _doubt(self, doubt: Doubt) -> None:
        if doubt not in self._doubts:
            self._doubts.append(doubt)

    def _lighter(self, batch: CachedBatch, layouts: dict[CallSite, Layout]) -> set[CallSite]:
        """The terms to ignore.

        Those on rows and those on nodes cannot be monitored together, so the lighter kind goes.
        So do the slight terms.
        """
        # At an error of one, a term's slopes add up to its factor in the loss.
        replay = self._replayer.run(batch, errors=dict.fromkeys(self._terms.errors, 1.0))
        slopes = {site: np.nan_to_num(np.abs(on_cpu(s))) for site, s in replay.slopes().items()}
        factors = {site: slopes[site].sum() for site in layouts}
        on_nodes = {site for site, layout in layouts.items() if not layout.by_row}
        factor_of_nodes = sum(factors[site] for site in on_nodes)
        factor_of_rows = sum(factors.values()) - factor_of_nodes
        if factor_of_nodes > (1 + SLOPE_TOLERANCE) * factor_of_rows:
            return set(layouts) - on_nodes
        # With its labels partly missing, or its target mixed with another's, a term may be slight
        # in this batch alone.
        has_all_labels = all(slopes[s].all() and _has_every_row(layouts[s]) for s in layouts)
        if self._replayer.is_random or not has_all_labels:
            return on_nodes
        sizes = {site: factors[site] * on_cpu(replay.found[site].target).var() for site in layouts}
        return on_nodes | (_slight(factors) & _slight(sizes))

    def _is_on_pairs(self, site: CallSite, prediction: Tensor) -> bool:
        if not is_difference(prediction):
            return False
        if site not in self._is_on_pairs_at:
            self._is_on_pairs_at[site] = compares_rows(prediction) or self._targets_need_pairs(site)
        return self._is_on_pairs_at[site]

    def _targets_need_pairs(self, site: CallSite) -> bool:
        """Whether a batch has many targets that neither half of it has."""
        keys = self._batches.source.batch_keys[0][:TRIAL_ROWS]
        if len(keys) < 4:
            return False
        of_the_whole = self._distinct_targets(site, keys)
        of_halves = [self._distinct_targets(site, half) for half in (keys[::2], keys[1::2])]
        is_new = np.isin(of_the_whole, np.concatenate(of_halves), invert=True)
        return bool(is_new.mean() > 1 / 4)

    def _distinct_targets(self, site: CallSite, keys: list[Key]) -> Array:
        found = self._replayer.run(self._batches.of_keys(keys)).found
        if site not in found:
            return np.zeros(1)
        return np.unique(np.nan_to_num(on_cpu(found[site].target)))


def _is_on_the_mean(layout: Layout) -> bool:
    return not layout.by_row and len(layout.places) <= 1


def _has_every_row(layout: Layout) -> bool:
    return bool((layout.places >= 0).any((1, 2)).all())


def _slight(sizes: dict[CallSite, float]) -> set[CallSite]:
    largest = max(sizes.values())
    return {site for site, size in sizes.items() if size < SLIGHT * largest}
