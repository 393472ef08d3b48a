"""`NTKEarlyStopping` for skorch's nets."""

from __future__ import annotations

import copy
import inspect
from collections.abc import Iterator, Sized
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from skorch import NeuralNet
from skorch.callbacks import Callback, Checkpoint
from torch import nn

from ntkstop.batches.loaders import iterable_source
from ntkstop.front_ends.base import FrontEnd
from ntkstop.kernels.predictor import Forward
from ntkstop.monitor.options import Options, WidthOption
from ntkstop.monitor.run import Run
from ntkstop.monitor.storage.migrations import migrated_pickle
from ntkstop.monitor.training import Training
from ntkstop.readers.choice import Loss
from ntkstop.readers.pairs import Unpack
from ntkstop.replay.replayer import Replayer
from ntkstop.runtime.aliases import Batch, DataSet, Groups, Loader, Pair, StoredState
from ntkstop.runtime.frameworks import groups_of_the_fold
from ntkstop.runtime.patches import replaced
from ntkstop.spectral.entries import same_fingerprint


@contextmanager
def _own_history(net: NeuralNet) -> Iterator[None]:
    """An overridden step may write to the history."""
    with replaced(net, "history_", type(net.history)(copy.deepcopy(list(net.history)[-1:]))):
        yield


def _takes_groups(module: nn.Module) -> bool:
    parameters = inspect.signature(module.forward).parameters
    return "groups" in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def _have_the_same_targets(*runs: Run) -> bool:
    return same_fingerprint(*(run.state_dict().get("fingerprint") for run in runs))


class NTKEarlyStopping(FrontEnd, Callback):  # type: ignore[misc]
    """Stop at the end of the epoch whose residual looks like noise. Set `train_split=None`.

    `noise_variance`, `rule`, `unpack`, `forward`, `loss`, `data`, `max_rows`, `residual`, `c`,
    `seed`, `average`, `groups`, `restore_best` and `width_advice` are as for
    `ntkstop.NTKEarlyStopping`. The groups may also go to `fit`. There is no `checkpoint`: add
    skorch's `Checkpoint(monitor=None)`, which gets the weights that the net is left with.

    The history gets the `ntk/` values as `ntk_ratio` and so on. `partial_fit` goes on where the
    last call ended; once the rule has stopped, it trains further only on other rows.

    Args:
        check_every: The least number of steps between checks. skorch can stop only between
            epochs, so that is where the checks are.
        verbose: Show progress and print why training ended, unless the net has `verbose=0`.
    """

    def __init__(
        self,
        noise_variance: float | list[float] | None = None,
        rule: str = "adaptive",
        *,
        unpack: Unpack | None = None,
        forward: Forward | None = None,
        loss: Loss | None = None,
        data: Pair | None = None,
        check_every: int | None = None,
        max_rows: int | None = None,
        residual: str | None = None,
        c: float = 1.0,
        width_advice: WidthOption = False,
        seed: int = 0,
        verbose: bool = True,
        average: bool | None = None,
        groups: Groups = None,
        restore_best: bool = True,
    ) -> None:
        # scikit-learn's `clone` and `set_params` need them as attributes, exactly as given.
        self.__dict__.update(Options.given(locals()))
        self._run = Run(Options())

    def _get_param_names(self) -> list[str]:
        return list(Options.given(self.__dict__))

    def initialize(self) -> NTKEarlyStopping:
        self._run = Run(Options.among(self.__dict__))
        return self

    def __getstate__(self) -> StoredState:
        options = self.get_params(deep=False)
        if hasattr(options["groups"], "tolist"):  # an array would not load under weights_only
            options["groups"] = options["groups"].tolist()
        return super().__getstate__() | {"options": options}

    def __setstate__(self, pickled: StoredState) -> None:
        pickled = migrated_pickle(pickled)
        super().__setstate__(pickled)
        options = vars(self._run.options) | pickled["options"]
        self.__dict__.update({name: options[name] for name in options if name != "checkpoint"})

    def on_train_begin(self, net: NeuralNet, X: Any = None, y: Any = None, **_: object) -> None:
        if not net.history:
            self.initialize()
        self._is_watching = False
        self._is_in_an_epoch = False
        # Each of skorch's callbacks may come before us, and must find the weights that stay.
        vars(net)["fit_loop"] = partial(self._fit_loop, net)

    def _fit_loop(self, net: NeuralNet, *arguments: Any, **options: Any) -> Any:
        del vars(net)["fit_loop"]
        try:
            result = net.fit_loop(*arguments, **options)
        except KeyboardInterrupt:
            self._end(net)
            raise
        self._end(net)
        return result

    def on_epoch_begin(
        self,
        net: NeuralNet,
        dataset_train: DataSet = None,
        dataset_valid: DataSet = None,
        **_: object,
    ) -> None:
        self._dataset = dataset_train
        self._validates = dataset_valid is not None
        self._is_in_an_epoch = True
        # Callbacks are not told the fit_params, and this method is.
        vars(net)["run_single_epoch"] = partial(self._run_single_epoch, net)

    def _run_single_epoch(
        self,
        net: NeuralNet,
        rows: Loader,
        training: bool,
        prefix: str,
        step_fn: Any,
        **fit_params: Any,
    ) -> None:
        del vars(net)["run_single_epoch"]  # so that other callbacks can pickle the net
        groups = fit_params.get("groups")
        # skorch hands every fit parameter to the module, and most would refuse this one.
        if not _takes_groups(net.module_):
            fit_params.pop("groups", None)
        if not self._is_watching:
            self._watch(net, fit_params, groups if isinstance(groups, Sized) else None)
        net.run_single_epoch(rows, training=training, prefix=prefix, step_fn=step_fn, **fit_params)
        if training:
            # Before validation, so that a score of the last epoch is of the weights that stay.
            self._after_training(net)
            vars(net)["run_single_epoch"] = partial(self._run_single_epoch, net)

    def on_batch_begin(
        self, net: NeuralNet, batch: Batch = None, training: bool = False, **_: object
    ) -> None:
        if training and not self._is_watching:  # a subclass has a loop of its own
            self._watch(net, {}, None)

    def _watch(self, net: NeuralNet, fit_params: dict[str, Any], groups: Groups) -> None:
        loader = net.get_iterator(self._dataset, training=True)
        earlier = self._run
        run = Run(earlier.options) if earlier.report.stopped else earlier
        groups = groups_of_the_fold(self.get_params()["groups"]) if groups is None else groups
        run.options = replace(run.options, groups=groups)
        loss = partial(net.train_step_single, **fit_params)
        training = Training(
            net.module_,
            Replayer(net.module_, loss, partial(_own_history, net), (net,)),
            net.optimizer_,
            batch_size=getattr(loader, "batch_size", None),
            shows_progress=bool(net.verbose),
            prints=bool(net.verbose),
            validation_remedy="set train_split=None" if self._validates else None,
        )
        run.begin(training)
        run.watch(partial(iterable_source, loader, run.options.rows, run.options.seed))
        if run is not earlier and _have_the_same_targets(run, earlier):
            del net.history[-1]
            raise KeyboardInterrupt
        self._run = run
        self._is_watching = True

    def on_batch_end(
        self, net: NeuralNet, batch: Batch = None, training: bool = False, **_: object
    ) -> None:
        if training and self._is_watching:
            self._run.advance(epoch=net.history[-1, "epoch"], is_due=False)

    def _after_training(self, net: NeuralNet) -> None:
        """skorch can stop only between epochs, so that is where the checks are."""
        run = self._run
        self._is_in_an_epoch = False
        is_due = None if run.options.check_every else True
        run.advance(run.report.step, net.history[-1, "epoch"], is_due=is_due)
        if run.report.stopped:
            run.end("")
        for name, value in run.logs().items():
            net.history.record(name.replace("/", "_"), value)

    def on_epoch_end(self, net: NeuralNet, **arguments: Any) -> None:
        vars(net).pop("run_single_epoch", None)
        if self._is_in_an_epoch and self._is_watching:
            self._after_training(net)
        if self.report.stopped:
            # skorch's own way to end a fit is this exception, which would cut the others off.
            callbacks = [callback for _, callback in net.callbacks_]
            for callback in callbacks[callbacks.index(self) + 1 :]:
                callback.on_epoch_end(net, **arguments)
            raise KeyboardInterrupt

    def _end(self, net: NeuralNet) -> None:
        vars(net).pop("run_single_epoch", None)
        if not self._is_watching:
            return
        callbacks = [callback for _, callback in net.callbacks_]
        if any(getattr(callback, "load_best", False) for callback in callbacks):
            self._run.end("max_epochs or another callback", keeps_weights=True)
        elif not self.report.stopped:
            limit = "Ctrl-C" if self._is_in_an_epoch else "max_epochs or another callback"
            if self._run.end(limit):
                # With no monitor, the file is that of the last epoch.
                for saver in callbacks:
                    if isinstance(saver, Checkpoint) and saver.monitor is None:
                        saver.save_model(net)

    def on_train_end(self, net: NeuralNet, X: Any = None, y: Any = None, **_: object) -> None:
        self._run.close()
