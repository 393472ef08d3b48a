"""The type of what is stored."""

from typing import Any

# Plain numbers, strings, tensors and containers of them, which load with `weights_only=True`.
StoredState = dict[str, Any]
