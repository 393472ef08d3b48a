"""Models indexed by width. A family turns a width into the spectrum of its kernel on the data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import cast

import torch
from torch import Tensor, nn

from ntkstop.kernels.classical import FourierFeatures
from ntkstop.kernels.features import GradientFeatures, LandmarkFeatures
from ntkstop.kernels.ntk import ExactGradients
from ntkstop.kernels.predictor import Predictor, require_measurable
from ntkstop.networks import TwoLayerNet, unpaired
from ntkstop.runtime.errors import InputError, InputTypeError
from ntkstop.runtime.isolation import own_randomness
from ntkstop.runtime.memory import require_memory
from ntkstop.runtime.precision import to_float64
from ntkstop.runtime.rows import Array, Rows, chunk_rows, count_rows, on_cpu, take_rows
from ntkstop.spectral.blocks import find_blocks
from ntkstop.spectral.decomposition import CHUNK_ROWS, Decomposition
from ntkstop.spectral.spectrum import require_eigh_memory
from ntkstop.spectral.stopping import Problem, with_centered

MAX_FEATURES = 8192
# With more rows than this, the features are the side that is decomposed, at a cost of M³.
MAX_STREAMED_FEATURES = 3000
# A network's grid ends at the number of rows, kept within these bounds. A trained network learns
# features, so it does not need the width that would make its first kernel best.
MAX_WIDTHS = (2048, 4096)
# Activations and slopes of a hidden layer, and the copies made while checking them.
ACTIVATION_COPIES = 8

Factory = Callable[[int], nn.Module]


class ModelFamily(ABC):
    even: bool  # whether widths come in pairs
    log_power: int  # of log n, in the paper's second break condition
    max_width: int
    trained: bool  # whether each step of τ has to be run, or the fit has a closed form

    def __init__(
        self, x: Rows, y: Tensor, seed: int, device: torch.device, groups: Array | None
    ) -> None:
        self.x = x
        self.y = y
        self.seed = seed
        self.device = device
        self.rows = count_rows(x)
        self.find_blocks = partial(find_blocks, y=on_cpu(y), groups=groups)
        generator = torch.Generator().manual_seed(seed)
        self.shuffled = torch.randperm(self.rows, generator=generator, device="cpu")

    @abstractmethod
    def require_memory(self, width: int) -> None:
        """Refuse a search up to `width` that cannot fit."""

    @abstractmethod
    def problem(self, width: int) -> Problem: ...


def build_seeded(factory: Factory, width: int, seed: int, device: torch.device) -> nn.Module:
    """The same initialization at every call, and the caller's random state untouched."""
    with own_randomness(seed, device), torch.inference_mode(False):
        model = factory(width)
        if not isinstance(model, nn.Module):
            raise InputTypeError(f"model(width) must give a module; got {type(model).__name__}.")
        return model.to(device)


class Networks(ModelFamily):
    """The NTK at initialization: exact up to `rank` rows or parameters, and else Nyström's.

    `paired` promises that the factory gives an untouched `TwoLayerNet`.
    """

    even = True
    log_power = 8
    trained = True

    def __init__(
        self,
        x: Rows,
        y: Tensor,
        seed: int,
        device: torch.device,
        factory: Factory,
        rank: int,
        paired: bool,
        groups: Array | None,
    ) -> None:
        super().__init__(x, y, seed, device, groups)
        self.factory = factory
        self.rank = rank
        self.paired = paired
        self.max_width = min(max(self.rows, MAX_WIDTHS[0]), MAX_WIDTHS[1])

    def require_memory(self, width: int) -> None:
        size = min(self.rank, self.rows)
        require_eigh_memory(size, self.device, "Lower rank (--rank)")
        held = ACTIVATION_COPIES * 4 * width * min(self.rows, CHUNK_ROWS + size)
        require_memory(held, self.device, f"Width {width:,}", "Lower max_width (--max-width)")

    def problem(self, width: int) -> Problem:
        model = build_seeded(self.factory, width, self.seed, self.device)
        require_measurable(model)
        model = unpaired(cast(TwoLayerNet, model)) if self.paired else model
        with Predictor(model).measuring() as predict:
            gradients = ExactGradients(model, predict, self.x)
            y = to_float64(self.y, self.device)
            if gradients.outputs != 1:
                raise InputError(f"The model gives {gradients.outputs} outputs. Make it give one.")
            if not self.paired:  # a pair's outputs cancel
                with torch.no_grad():
                    y = y - to_float64(
                        torch.cat([predict(x) for x in chunk_rows(self.x, CHUNK_ROWS)])
                    )
            if self.rows > self.rank:
                return self._streamed(model, gradients, with_centered(y))
            gram = gradients.gram(self.x)
        kernel = Decomposition.of_gram(gram, with_centered(y), self.find_blocks)
        return Problem.of(kernel, float(gram.diagonal().max()))

    def _streamed(self, model: nn.Module, gradients: ExactGradients, targets: Tensor) -> Problem:
        exact = GradientFeatures(model)
        features: GradientFeatures | LandmarkFeatures = exact
        if exact.count > self.rank:
            landmarks = take_rows(self.x, self.shuffled[: self.rank])
            features = LandmarkFeatures(model, gradients.of(landmarks))
        largest = []

        def read(rows: Tensor) -> Tensor:
            chunk = features.of(len(rows), gradients.of(take_rows(self.x, rows)))
            largest.append(rows[chunk.norm(dim=1).topk(min(4, len(rows))).indices.cpu()])
            return chunk

        kernel = Decomposition.of_features(read, features.factor, targets, self.find_blocks)
        # κ² is sought among the rows whose features are largest.
        suspects = chunk_rows(take_rows(self.x, torch.cat(largest)), 256)
        return Problem.of(kernel, max(float(gradients.gram(x).diagonal().max()) for x in suspects))


class RandomFeatures(ModelFamily):
    """Random Fourier features, through the smaller of ΦΦᵀ and ΦᵀΦ."""

    even = False
    log_power = 1
    trained = False

    def __init__(
        self,
        x: Tensor,
        y: Tensor,
        seed: int,
        device: torch.device,
        gamma: float,
        groups: Array | None = None,
    ) -> None:
        super().__init__(x, y, seed, device, groups)
        self.gamma = gamma
        self.bases: dict[int, Tensor] = {}  # for each width, the matrix B with U = ΦB
        streamed = self.rows > MAX_STREAMED_FEATURES
        self.max_width = MAX_STREAMED_FEATURES if streamed else MAX_FEATURES

    def features(self, width: int) -> FourierFeatures:
        return FourierFeatures.draw(self.x.shape[1], width, self.gamma, self.seed)

    def require_memory(self, width: int) -> None:
        remedy = "Lower max_features (--max-width)"
        require_eigh_memory(min(width, self.rows), self.device, remedy)
        held = 3 * 8 * width * (self.rows if width >= self.rows else min(self.rows, CHUNK_ROWS))
        require_memory(held, self.device, f"Holding {width:,} features", remedy)

    def problem(self, width: int) -> Problem:
        features = self.features(width)
        largest = []
        targets = with_centered(to_float64(self.y, self.device))

        def read(rows: Tensor) -> Tensor:
            chunk = features(to_float64(take_rows(self.x, rows), self.device))
            largest.append(float(chunk.norm(dim=1).max()) ** 2)
            return chunk

        if width < self.rows:
            kernel = Decomposition.of_features(read, None, targets, self.find_blocks)
            self.bases[width] = cast(Tensor, kernel.basis)
        else:
            whole = read(torch.arange(self.rows, device="cpu"))
            kernel = Decomposition.of_gram(whole @ whole.T, targets, self.find_blocks)
            values = kernel.spectrum.eigenvalues
            vectors = kernel.spectrum.vectors
            self.bases[width] = whole.T @ (vectors / (self.rows * values))
        return Problem.of(kernel, max(largest))
