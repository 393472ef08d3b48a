"""Names for values whose class is the user's or the framework's to choose."""

from typing import Any, TypeAlias

# Whatever the user's loader gives and the training step takes.
Batch: TypeAlias = Any
# A batch's inputs and its targets: tensors, arrays, or containers of them.
Pair: TypeAlias = tuple[Any, Any]
# A module of the user's own class, as the user's own functions take it.
Model: TypeAlias = Any
# torch's classes, or anything with the same attributes.
Loader: TypeAlias = Any
DataSet: TypeAlias = Any
Sampler: TypeAlias = Any
BatchNorm: TypeAlias = Any
# A label for each row: a list, an array, a tensor or a column of a data frame.
Groups: TypeAlias = Any
# σ²: a number, or a list, an array or a tensor with one for each output.
NoiseVariance: TypeAlias = Any
# What a data set is indexed by: usually an integer.
Key: TypeAlias = Any
# A `grad_fn`, whose saved operands differ with its operation.
AutogradNode: TypeAlias = Any
# Each of Lightning's two packages has its own classes of these names.
LightningModule: TypeAlias = Any
LightningTrainer: TypeAlias = Any
# Plain numbers, strings, tensors and containers of them, which load with `weights_only=True`.
StoredState: TypeAlias = dict[str, Any]
