"""Which of a loss's residuals to judge, where it has several."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
from torch import Tensor

from ntkstop.reporting.doubts import Doubt
from ntkstop.residuals.batches import Batches, Fresh
from ntkstop.residuals.differences import Site
from ntkstop.residuals.layout import Layout, compares_rows, is_difference, layout_of
from ntkstop.residuals.replayer import Replayer
from ntkstop.residuals.search import SLOPE_TOLERANCE, LossTerms
from ntkstop.runtime.rows import on_host

# A term is slight if both its factor and its size are less than this share of the largest.
SLIGHT = 1 / 20
TRIAL_ROWS = 16


class TermChoice:
    """It decides on the first batch that has several terms, and adds what it finds to `doubts`."""

    def __init__(
        self, replayer: Replayer, batches: Batches, terms: LossTerms, doubts: list[Doubt]
    ) -> None:
        self._replayer, self._batches, self._terms, self._doubts = replayer, batches, terms, doubts
        self._paired: dict[Hashable, bool] = {}
        self._left_out: set[Site] | None = None

    def judged(
        self, batch: Fresh, predictions: dict[Site, Tensor], rows: int | None
    ) -> dict[Site, Layout]:
        """Terms on the batch's mean, or on pairs of rows, count only if there is no other."""
        layouts = {site: layout_of(prediction, rows) for site, prediction in predictions.items()}
        layouts = {site: layout for site, layout in layouts.items() if layout.places.size}
        plain = [site for site in layouts if not self._is_on_pairs(site, predictions[site])]
        usable = {s: layouts[s] for s in plain if layouts[s].by_row or len(layouts[s].places) > 1}
        if len(usable) > 1 and self._left_out is None:
            self._left_out = self._lighter(batch, usable)
        kept = [site for site in usable if site not in (self._left_out or ())]
        kept = [site for site in kept if layouts[site].by_row] or kept or plain or list(layouts)
        found = [Doubt.PART_OF_LOSS] * (len(kept) < len(layouts))
        found += [Doubt.ROW_DIFFERENCES] * bool(layouts and not plain)
        self._doubts += [doubt for doubt in found if doubt not in self._doubts]
        return {site: layouts[site] for site in kept}

    def _lighter(self, batch: Fresh, layouts: dict[Site, Layout]) -> set[Site]:
        """Those on rows or those on nodes, which cannot be judged together; and the slight ones."""
        # At an error of one, a term's slopes add up to its factor in the loss.
        replay = self._replayer.run(batch, errors=dict.fromkeys(self._terms.errors, 1.0))
        slopes = {site: np.nan_to_num(np.abs(on_host(s))) for site, s in replay.slopes().items()}
        factors = {site: slopes[site].sum() for site in layouts}
        on_nodes = {site for site, layout in layouts.items() if not layout.by_row}
        of_nodes = sum(factors[site] for site in on_nodes)
        if of_nodes > (1 + SLOPE_TOLERANCE) * (sum(factors.values()) - of_nodes):
            return set(layouts) - on_nodes
        # With its labels partly missing, or its target mixed with another's, a term may be slight
        # in this batch alone.
        targets = {site: on_host(replay.found[site].target) for site in layouts}
        if self._replayer.is_random or not all(
            slopes[site].all() and (layouts[site].places >= 0).any((1, 2)).all() for site in layouts
        ):
            return on_nodes
        losses = {site: factors[site] * targets[site].var() for site in layouts}
        return on_nodes | {
            site
            for site in layouts
            if all(sizes[site] < SLIGHT * max(sizes.values()) for sizes in (factors, losses))
        }

    def _is_on_pairs(self, site: Site, prediction: Tensor) -> bool:
        if not is_difference(prediction):
            return False
        if site not in self._paired:
            self._paired[site] = compares_rows(prediction) or self._targets_need_pairs(site)
        return self._paired[site]

    def _targets_need_pairs(self, site: Site) -> bool:
        """Whether a batch has many targets that neither half of it has."""
        keys = self._batches.source.batch_keys[0][:TRIAL_ROWS]
        if len(keys) < 4:
            return False
        parts = (self._batches.of_keys(part) for part in (keys, keys[::2], keys[1::2]))
        found = [self._replayer.run(part).found.get(site) for part in parts]
        whole, *halves = (
            np.unique(np.nan_to_num(on_host(d.target))) if d else np.zeros(1) for d in found
        )
        return bool(np.isin(whole, np.concatenate(halves), invert=True).mean() > 1 / 4)
