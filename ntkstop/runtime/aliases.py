"""Names for values whose class is the user's or the framework's to choose."""

from typing import Any, TypeAlias

# Whatever the user's loader gives and the training step takes.
Batch: TypeAlias = Any
# What a data set is indexed by: usually an integer.
Key: TypeAlias = Any
# A `grad_fn`, whose saved operands differ with its operation.
AutogradNode: TypeAlias = Any
# Each of Lightning's two packages has its own classes of these names.
LightningModule: TypeAlias = Any
LightningTrainer: TypeAlias = Any
# Plain numbers, strings, tensors and containers of them, which load with `weights_only=True`.
StoredState: TypeAlias = dict[str, Any]
