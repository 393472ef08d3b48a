"""The gradient of each tested entry with respect to the weights, batch by batch."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import torch
from torch import Tensor, nn

from ntkstop.batches.source import Batches
from ntkstop.kernels.sketch import Sketch
from ntkstop.kernels.terms import Gradients, Term, joined
from ntkstop.kernels.tracer import Tracer
from ntkstop.observations.sampling import SampledEntries
from ntkstop.readers.reading import Reader
from ntkstop.reporting.phases import phase
from ntkstop.reporting.progress import tracked

# Sketched gradients up to this size are kept, in case the rank has to be raised.
HELD_BYTES = 64 * 2**20

Compress = Callable[[int, Iterable[tuple[int, Term]]], Gradients]


class MergedBatchError(RuntimeError):
    """Some layer takes a backward pass for each row, so large batches would cost far more."""


class GradientCache:
    """Computes this process's gradients, and keeps the first of them until `clear`."""

    def __init__(self, reader: Reader, batches: Batches, parameters: list[nn.Parameter]) -> None:
        self.tracer = Tracer(parameters, learns_layout=True)
        self._reader = reader
        self._batches = batches
        self._sketch = Sketch(parameters)
        self._dtype = min((p.dtype.to_real() for p in parameters), key=lambda kind: kind.itemsize)
        self.clear()

    def clear(self) -> None:
        self._held: list[Gradients] = []
        self._room = HELD_BYTES

    @property
    def has_seen_a_batch(self) -> bool:
        return self._sketch.factored is not None

    @property
    def has_layer_on_whole_rows(self) -> bool:
        """Whether some layer sees one token for each row. Of a slow one, we cannot tell."""
        return bool(self._sketch.factored or self.tracer.slow)

    def add(self, sampled: SampledEntries, predictions: Tensor) -> None:
        """Keep the next batch's, from predictions whose graph is there anyway."""
        if self._room > 0:
            self._hold(self._of_graph(sampled, predictions, self._sketch.of))

    def tested(self, tested: list[SampledEntries], exact: bool = False) -> Iterator[Gradients]:
        for number, sampled in enumerate(tracked(tested, "building the kernel")):
            if exact:
                yield self._of_graph(sampled, self._predictions(sampled), Gradients.compact)
            elif number < len(self._held):
                yield self._held[number]
            else:
                piece = self.sketched(sampled)
                self._hold(piece)
                yield piece

    def sketched(self, sampled: SampledEntries) -> Gradients:
        return self._of_graph(sampled, self._predictions(sampled), self._sketch.of)

    def _predictions(self, sampled: SampledEntries) -> Tensor:
        return self._reader.predictions(self._batches.fresh(sampled.number), sampled.plan)

    def _hold(self, piece: Gradients) -> None:
        if self._room > 0:
            self._held.append(piece)
            self._room -= piece.nbytes

    @phase("gradients")
    def _of_graph(
        self, sampled: SampledEntries, predictions: Tensor, compress: Compress
    ) -> Gradients:
        if self.tracer.slow and self._batches.source.unmerged is not None:
            raise MergedBatchError
        entries = sampled.of(predictions).to(self._dtype)
        self.tracer.has_all_rows = sampled.has_all_rows
        if not sampled.slots.any():
            return compress(len(entries), self.tracer.terms(entries))
        # A table of rows by slots, in which an entry that is missing is a constant.
        rows = np.cumsum(sampled.slots == 0) - 1
        row_count = int(rows[-1]) + 1
        slot_count = int(sampled.slots.max()) + 1
        cells = torch.from_numpy(sampled.slots * row_count + rows).to(entries.device)
        table = entries.new_zeros(slot_count * row_count).scatter(0, cells, entries)
        by_slot = self.tracer.terms_by_column(table.view(slot_count, row_count).T)
        return joined([compress(row_count, terms) for terms in by_slot]).rows(cells)
