"""`NTKEarlyStopping` for skorch's `NeuralNetRegressor`."""

from __future__ import annotations

from typing import Any

from skorch.callbacks import Callback
from skorch.dataset import unpack_data

from ntkstop.monitor.loop import NTKMonitor
from ntkstop.monitor.report import Report

__all__ = ["NTKEarlyStopping"]


class NTKEarlyStopping(Callback):  # type: ignore[misc]
    """Stop at the end of the epoch whose residual looks like noise. Set `train_split=None`.

    The arguments are those of `ntkstop.NTKEarlyStopping`. `report` holds the verdict, and each
    epoch's history gets `ntk_ratio` and `ntk_estimated_mse`.
    """

    def __init__(
        self,
        noise_variance: float | list[float] | None = None,
        *,
        max_rows: int | None = None,
        c: float = 1.0,
        seed: int = 0,
        average: bool = False,
    ) -> None:
        self.noise_variance, self.max_rows, self.c = noise_variance, max_rows, c
        self.seed, self.average = seed, average

    def initialize(self) -> NTKEarlyStopping:
        self.report_ = Report()
        self.monitor_: NTKMonitor | None = None
        return self

    @property
    def report(self) -> Report:
        return self.report_

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"monitor_": None}

    def on_train_begin(self, net: Any, X: Any = None, y: Any = None, **_: Any) -> None:
        self.initialize()

    def on_epoch_begin(self, net: Any, dataset_train: Any = None, **_: Any) -> None:
        if self.monitor_ is not None:
            return

        def loss(_: Any, batch: Any) -> Any:
            x, y = unpack_data(batch)
            return net.get_loss(net.infer(x), y, X=x, training=True)

        loader = net.get_iterator(dataset_train, training=True)
        # skorch can stop only between epochs, so that is where the checks are.
        options = self.get_params() | {"check_every": len(loader)}
        self.monitor_ = NTKMonitor.from_loss(net.module_, loader, loss, **options)
        self.report_ = self.monitor_.report

    def on_batch_end(self, net: Any, batch: Any = None, training: bool = False, **_: Any) -> None:
        if training and self.monitor_ is not None:
            self.monitor_.step()

    def on_epoch_end(self, net: Any, **_: Any) -> None:
        for check in self.report.history[-1:]:
            net.history.record("ntk_ratio", check.ratio)
            net.history.record("ntk_estimated_mse", check.estimated_mse)
        if self.report.stopped:
            if net.verbose:
                print(f"ntkstop: stopped at step {self.report.step}: {self.report.reason}.")
            raise KeyboardInterrupt  # skorch's own way to end a fit

    def on_train_end(self, net: Any, X: Any = None, y: Any = None, **_: Any) -> None:
        if self.monitor_ is not None:
            self.monitor_.finish()
        self.monitor_ = None
