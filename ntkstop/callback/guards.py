"""Reading a Trainer's set-up, and refusing before the first update what cannot be judged."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

SHARDING = {"FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"}
CLASSIFICATION = ("NllLoss", "BinaryCrossEntropy", "LogSoftmax", "MultiMarginLoss", "SoftMargin")
REGRESSION = ("MseLoss", "SmoothL1Loss", "HuberLoss")
USUAL_BATCH_SIZE = 64


def refuse_sharding(strategy: Any) -> None:
    if SHARDING & {kind.__name__ for kind in type(strategy).__mro__}:
        raise ValueError(
            f"NTKEarlyStopping needs the whole model in one process, and {type(strategy).__name__} "
            "shards it. Use strategy='ddp', or stop on a hold-out."
        )


def require_forward(module: Any) -> None:
    if type(module).forward.__qualname__ == "LightningModule.forward" and "forward" not in vars(
        module
    ):
        raise ValueError(
            f"{type(module).__name__} has no forward method, so its predictions are unknown. "
            "Define one, or pass forward=lambda module, x: module.net(x) to NTKEarlyStopping."
        )


def _operations(loss: Tensor) -> set[str]:
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [source for source, _ in node.next_functions]
    return {node.name() for node in seen}


def refuse_classification(loss: Tensor) -> None:
    """The graph shows the loss even when it is a function called inside `training_step`."""
    names = _operations(loss)
    classifies = any(name.startswith(CLASSIFICATION) for name in names)
    if classifies and not any(name.startswith(REGRESSION) for name in names):
        raise ValueError(
            "NTKEarlyStopping is for regression, and this model is trained for classification, "
            "with a cross-entropy or margin loss. Use Lightning's EarlyStopping on a hold-out."
        )


def is_full_batch(trainer: Any) -> bool:
    """Whether each optimizer step sees every training row."""
    try:
        batches = len(trainer.train_dataloader)
    except TypeError:
        return False
    if not hasattr(trainer.train_dataloader, "dataset"):
        batches = trainer.num_training_batches
    return bool(batches <= min(trainer.accumulate_grad_batches, trainer.num_training_batches))


def rows_per_step(trainer: Any, rows: int | None, batch_size: int | None) -> int | None:
    """How many rows one process handles for an optimizer step; None with full batches."""
    if is_full_batch(trainer):
        return None
    loader = trainer.train_dataloader
    batch_size = batch_size or getattr(getattr(loader, "batch_sampler", None), "batch_size", None)
    if not batch_size and rows:
        batch_size = rows // (len(loader) * trainer.world_size)
    return int((batch_size or USUAL_BATCH_SIZE) * trainer.accumulate_grad_batches)


def require_plain_descent(trainer: Any) -> None:
    """What the Trainer adds around the optimizer; the monitor checks the optimizer itself."""
    departures = {
        "mini-batches": not is_full_batch(trainer),
        "a learning-rate scheduler": trainer.lr_scheduler_configs,
        "gradient clipping": trainer.gradient_clip_val,
        f"{len(trainer.optimizers)} optimizers": len(trainer.optimizers) != 1,
    }
    if found := [name for name, present in departures.items() if present]:
        raise ValueError(
            f"rule='paper' needs plain full-batch gradient descent, and this run has "
            f"{' and '.join(found)}. Use rule='adaptive'."
        )


def require_mse_loss(trainer: Any, first_loss: Tensor, mse: float) -> None:
    """The step size α = 2η holds only for the plain mean squared error."""
    scaled = getattr(trainer.precision_plugin, "scaler", None) is not None
    if scaled or trainer.world_size > 1 or trainer.accumulate_grad_batches > 1:
        return
    loss = float(first_loss.detach())
    if not math.isclose(loss, mse, rel_tol=0.03):
        raise ValueError(
            f"rule='paper' needs the loss F.mse_loss(prediction, y), which is {mse:.4g} here, "
            f"but the loss is {loss:.4g}. Remove any factor, penalty or dropout, check that the "
            "prediction and y have one shape, or use rule='adaptive'."
        )
