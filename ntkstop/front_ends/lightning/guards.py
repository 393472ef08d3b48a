"""Reading a Trainer's set-up, and refusing before the first update what cannot be monitored."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from ntkstop.runtime.aliases import LightningTrainer
from ntkstop.runtime.errors import InputError

SHARDING = {"FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"}


def refuse_sharding(strategy: Any) -> None:
    if SHARDING & {kind.__name__ for kind in type(strategy).__mro__}:
        raise InputError(
            f"NTKEarlyStopping needs the whole model in one process, and {type(strategy).__name__} "
            "shards it. Use strategy='ddp', or stop on a hold-out."
        )


def is_full_batch(trainer: LightningTrainer) -> bool:
    """Whether each optimizer step sees every training row."""
    try:
        batches = len(trainer.train_dataloader)
    except TypeError:
        return False
    if not hasattr(trainer.train_dataloader, "dataset"):
        batches = trainer.num_training_batches
    return bool(batches <= min(trainer.accumulate_grad_batches, trainer.num_training_batches))


def validates(trainer: LightningTrainer) -> bool:
    return bool(trainer.enable_validation and sum(trainer.num_val_batches))


def is_before_the_minimum(trainer: LightningTrainer) -> bool:
    """Whether `min_steps` or `min_epochs` would keep training going past a stop at this batch."""
    epochs = trainer.current_epoch + trainer.is_last_batch
    return bool(
        trainer.global_step < (trainer.min_steps or 0) or epochs < (trainer.min_epochs or 0)
    )


def limit(trainer: LightningTrainer) -> str:
    """What ended the run, if the rule did not."""
    if trainer.fast_dev_run:
        return "fast_dev_run"
    if trainer.should_stop:
        return "another callback or a time limit"
    if 0 <= trainer.max_steps <= trainer.global_step:
        return f"the Trainer's limit, max_steps={trainer.max_steps},"
    default = " (its default)" if trainer.max_epochs == 1000 else ""
    return f"the Trainer's limit, max_epochs={trainer.max_epochs}{default},"


def departures_from_descent(trainer: LightningTrainer) -> list[str]:
    departures = {
        "a learning-rate scheduler": trainer.lr_scheduler_configs,
        "gradient clipping": trainer.gradient_clip_val,
        f"{len(trainer.optimizers)} optimizers": len(trainer.optimizers) != 1,
    }
    return [name for name, present in departures.items() if present]


def require_mse_loss(trainer: LightningTrainer, first_loss: Tensor, mse: float) -> None:
    """The step size α = 2η holds only for the plain mean squared error."""
    scaled = getattr(trainer.precision_plugin, "scaler", None) is not None
    if scaled or trainer.world_size > 1 or trainer.accumulate_grad_batches > 1:
        return
    loss = float(first_loss.detach())
    if not math.isclose(loss, mse, rel_tol=0.03):
        raise InputError(
            f"rule='paper' needs the loss F.mse_loss(prediction, y), which is {mse:.4g} here, "
            f"but the loss is {loss:.4g}. Remove any factor, penalty or dropout, check that the "
            "prediction and y have one shape, or use rule='adaptive'."
        )


def require_logs(monitored: list[str], logs: dict[str, float]) -> None:
    for key in monitored:
        if key not in logs and key != "ntk/":
            raise InputError(
                f"A callback or a scheduler monitors {key!r}, and this run has no such figure. "
                f"Monitor one of {', '.join(logs)}, or a metric of your own."
            )
