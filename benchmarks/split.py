"""Where the time of a fit goes. Each part is counted without the parts that it calls."""

from __future__ import annotations

import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from ntkstop.kernels import predictor
from ntkstop.monitor.rules.adaptive import AdaptiveRun
from ntkstop.monitor.rules.estimates import Paths
from ntkstop.monitor.weights.average import RunningAverage
from ntkstop.observations.kernel import SketchedKernel
from ntkstop.observations.observations import Observations
from ntkstop.observations.whole_gradients import WholeGradients
from ntkstop.replay import replayer
from ntkstop.spectral.adaptive import NetworkFit
from ntkstop.spectral.decomposition import Decomposition

PARTS = {
    "set-up": [(Observations, "__init__")],
    "kernels": [(SketchedKernel, "_decomposed"), (Observations, "_gradients")],
    "spectra": [
        (Decomposition, "of_gram"),
        (Decomposition, "of_features"),
        (NetworkFit, "__init__"),
        (AdaptiveRun, "_first_fit"),
        (AdaptiveRun, "_use"),
    ],
    "checks": [
        (AdaptiveRun, "measure"),
        (WholeGradients, "measure"),
        (Observations, "norm_statistics"),
    ],
    "left out": [(Paths, name) for name in ("renewed", "estimates", "guiding_loss")],
    "average": [(RunningAverage, "update")],
}


class Stopwatch:
    def __init__(self):
        self.seconds, self._running, self._since = Counter(), ["training"], time.perf_counter()

    def lap(self):
        now = time.perf_counter()
        self.seconds[self._running[-1]] += now - self._since
        self._since = now

    def timing(self, part, work):
        def timed(*args, **kwargs):
            self.lap()
            self._running.append(part)
            try:
                return work(*args, **kwargs)
            finally:
                self.lap()
                self._running.pop()

        return timed

    def timing_its_ends(self, part, context):
        @contextmanager
        def timed(*args, **kwargs):
            with ExitStack() as stack:
                yield self.timing(part, stack.enter_context)(context(*args, **kwargs))
                self.timing(part, stack.close)()

        return timed


@contextmanager
def time_split():
    """Gives the shares of the time, which are filled in at the end."""
    watch, shares = Stopwatch(), {}
    with ExitStack() as stack:
        for part, places in PARTS.items():
            for owner, name in places:
                stack.enter_context(
                    patch.object(owner, name, watch.timing(part, getattr(owner, name)))
                )
        for module in (replayer, predictor):
            timed = watch.timing_its_ends("isolation", module.measuring)
            stack.enter_context(patch.object(module, "measuring", timed))
        yield shares
    watch.lap()
    total = sum(watch.seconds.values())
    shares |= {part: watch.seconds[part] / total for part in ("training", *PARTS, "isolation")}
