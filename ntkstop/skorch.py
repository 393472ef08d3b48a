"""`NTKEarlyStopping` for skorch's nets."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from skorch.callbacks import Callback
from torch import Tensor

from ntkstop.monitor.failures import refusing
from ntkstop.monitor.loop import in_training_mode, loss_training
from ntkstop.monitor.messages import closing_line, note_limit
from ntkstop.monitor.options import Options
from ntkstop.monitor.report import Report
from ntkstop.monitor.run import RunMonitor
from ntkstop.residuals.loaders import iterable_source
from ntkstop.runtime.internals import replaced
from ntkstop.runtime.preservation import preserved

__all__ = ["NTKEarlyStopping"]


@contextmanager
def _stand_ins(net: Any) -> Iterator[None]:
    """An overridden step may count its calls, or write to the history."""
    history = type(net.history)(copy.deepcopy(list(net.history)[-1:]))
    with (
        replaced(net, "history_", history),
        preserved(torch.nn.Identity(), net),
        in_training_mode(net.module_),
    ):
        yield


class NTKEarlyStopping(Callback):  # type: ignore[misc]
    """Stop at the end of the epoch whose residual looks like noise. Set `train_split=None`.

    `noise_variance`, `max_rows`, `c`, `seed`, `average` and `groups` are as for
    `ntkstop.NTKEarlyStopping`. Each epoch's history gets `ntk_ratio` and `ntk_estimated_mse`.
    `partial_fit` goes on where the last call ended; once the rule has stopped, it trains further
    only on other rows.
    """

    # A net that was pickled by an earlier release lacks these.
    groups: Any = None
    state_: dict[str, Any] | None = None
    fingerprint_: list[float] | None = None
    live_: dict[str, tuple[Tensor, Tensor]] | None = None

    def __init__(
        self,
        noise_variance: float | list[float] | None = None,
        *,
        max_rows: int | None = None,
        c: float = 1.0,
        seed: int = 0,
        average: bool = False,
        groups: Any = None,
    ) -> None:
        self.noise_variance, self.max_rows, self.c = noise_variance, max_rows, c
        self.seed, self.average, self.groups = seed, average, groups

    def initialize(self) -> NTKEarlyStopping:
        self.report_ = Report()
        self.monitor_: RunMonitor | None = None
        self.state_ = self.fingerprint_ = self.live_ = None
        return self

    @property
    def report(self) -> Report:
        """The verdict and its history."""
        return self.report_

    def __getstate__(self) -> dict[str, Any]:
        monitor = vars(self).get("monitor_")
        state = monitor.state_dict() if monitor else self.state_
        return vars(self) | {"monitor_": None, "state_": state}

    def on_train_begin(self, net: Any, X: Any = None, y: Any = None, **_: Any) -> None:
        self.watching_ = False
        if not net.history:
            self.initialize()
        # Training goes on from its own weights, unless others were loaded in place of the average.
        own, live, self.live_ = net.module_.state_dict(), self.live_ or {}, None
        if all(torch.equal(own[name].cpu(), average) for name, (_, average) in live.items()):
            net.module_.load_state_dict(
                {name: pair[0] for name, pair in live.items()}, strict=False
            )

    def on_epoch_begin(self, net: Any, dataset_train: Any = None, **_: Any) -> None:
        self.batches_ = 0
        if self.watching_:
            return
        # Callbacks are not told the fit_params. The first step is, so the monitor begins there.
        step = net.train_step

        def first_step(batch: Any, **fit_params: Any) -> Any:
            if vars(net).pop("train_step", None):
                self._watch(net, dataset_train, fit_params)
            return step(batch, **fit_params)

        vars(net)["train_step"] = first_step

    def _watch(self, net: Any, dataset: Any, fit_params: dict[str, Any]) -> None:
        loader = net.get_iterator(dataset, training=True)
        # skorch can stop only between epochs, so that is where the checks are.
        options, self.epoch_batches_ = Options(**self.get_params(), check_every=2**62), len(loader)
        loss = partial(net.train_step_single, **fit_params)
        with refusing():
            source = iterable_source(loader, options.rows, options.seed)
            training = loss_training(
                net.module_, loss, partial(_stand_ins, net), source, net.verbose
            )
            if self.monitor_ is not None and not self.report.stopped:
                self.monitor_.change_rows(source, training)
            else:
                state = None if self.report.stopped else self.state_
                monitor = RunMonitor(training, source, options, state=state)
                if self.report.stopped and monitor.has_rows(self.fingerprint_):
                    del net.history[-1]
                    raise KeyboardInterrupt
                self.monitor_, self.report_ = monitor, monitor.report
        self.watching_ = True

    def on_batch_end(self, net: Any, batch: Any = None, training: bool = False, **_: Any) -> None:
        if training and self.monitor_ is not None:
            self.batches_, self.report.epoch = self.batches_ + 1, net.history[-1, "epoch"]
            is_last = self.batches_ == self.epoch_batches_
            if self.monitor_.advance(self.report.step + 1, is_due=is_last):
                self.monitor_.finish()

    def on_epoch_end(self, net: Any, **arguments: Any) -> None:
        for check in self.report.history[-1:]:
            net.history.record("ntk_ratio", check.ratio)
            net.history.record("ntk_estimated_mse", check.estimated_mse)
        if self.report.stopped:
            # skorch's own way to end a fit is this exception, which would cut the others off.
            callbacks = [callback for _, callback in net.callbacks_]
            for callback in callbacks[callbacks.index(self) + 1 :]:
                callback.on_epoch_end(net, **arguments)
            raise KeyboardInterrupt

    def on_train_end(self, net: Any, X: Any = None, y: Any = None, **_: Any) -> None:
        vars(net).pop("train_step", None)
        if self.monitor_ is not None and self.watching_:
            self.fingerprint_ = self.monitor_.fingerprint
            if not self.report.stopped:
                before = _weights(net) if self.average else {}
                self.monitor_.finish()
                after = _weights(net) if self.average else {}
                self.live_ = {name: (before[name], after[name]) for name in before}
                ran_out = self.batches_ == self.epoch_batches_
                note_limit(self.report, "max_epochs or another callback" if ran_out else "Ctrl-C")
        if net.verbose:
            print(closing_line(self.report))


def _weights(net: Any) -> dict[str, Tensor]:
    named = net.module_.state_dict().items()
    return {name: own.to("cpu", copy=True) for name, own in named if isinstance(own, Tensor)}
