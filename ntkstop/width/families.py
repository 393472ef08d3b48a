"""Models indexed by width. A family turns a width into the spectrum of its kernel on the data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor, nn

from ntkstop.isolation import own_randomness
from ntkstop.kernels.classical import FourierFeatures
from ntkstop.kernels.ntk import ExactGradients
from ntkstop.kernels.predictor import Predictor, require_measurable
from ntkstop.memory import require_memory
from ntkstop.networks import TwoLayerNet, unpaired
from ntkstop.precision import to_float64
from ntkstop.rows import Rows, chunk_rows, count_rows, take_rows
from ntkstop.spectral.repeats import find_copies
from ntkstop.spectral.spectrum import Moments, Spectrum, require_eigh_memory
from ntkstop.spectral.stopping import Problem, with_centered
from ntkstop.validation import require_rows
from ntkstop.width.features import Features, features_of

# Rows are streamed so many at a time, and leverages are computed for so many.
STREAM_ROWS = 4096
MAX_FEATURES = 8192
# With more rows than this, the features are the side that is decomposed, at a cost of M³.
MAX_STREAMED_FEATURES = 3000
# A network's grid ends at the number of rows, kept within these bounds. A trained network learns
# features, so it does not need the width that would make its first kernel best.
MAX_WIDTHS = (2048, 4096)
# Activations and slopes of a hidden layer, and the copies made while checking them.
ACTIVATION_COPIES = 8

Factory = Callable[[int], nn.Module]


class Family(ABC):
    even: bool  # whether widths come in pairs
    log_power: int  # of log n, in the paper's second break condition
    max_width: int
    trained: bool  # whether each step of τ has to be run, or the fit has a closed form

    def __init__(self, x: Rows, y: Tensor, seed: int, device: torch.device) -> None:
        self.x, self.y, self.seed, self.device = x, y, seed, device
        self.rows = count_rows(x)
        self.copies = find_copies(x, y)
        require_rows(len(self.copies.distinct), "distinct rows")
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
            raise TypeError(f"model(width) must give a module; got {type(model).__name__}.")
        return model.to(device)


class Networks(Family):
    """The NTK at initialization: exact up to `rank` rows or parameters, and else Nyström's.

    `paired` promises that the factory gives an untouched `TwoLayerNet`.
    """

    even, log_power, trained = True, 8, True

    def __init__(
        self,
        x: Rows,
        y: Tensor,
        seed: int,
        device: torch.device,
        factory: Factory,
        rank: int,
        paired: bool,
    ) -> None:
        super().__init__(x, y, seed, device)
        self.factory, self.rank, self.paired = factory, rank, paired
        self.max_width = min(max(self.rows, MAX_WIDTHS[0]), MAX_WIDTHS[1])

    def require_memory(self, width: int) -> None:
        size = min(self.rank, self.rows)
        require_eigh_memory(size, self.device, "Lower rank (--rank)")
        held = ACTIVATION_COPIES * 4 * width * min(self.rows, STREAM_ROWS + size)
        require_memory(held, self.device, f"Width {width:,}", "Lower max_width (--max-width)")

    def problem(self, width: int) -> Problem:
        model = build_seeded(self.factory, width, self.seed, self.device)
        require_measurable(model)
        model = unpaired(cast(TwoLayerNet, model)) if self.paired else model
        with Predictor(model).measuring() as predict:
            gradients, y = ExactGradients(model, predict, self.x), to_float64(self.y, self.device)
            if gradients.outputs != 1:
                raise ValueError(f"The model gives {gradients.outputs} outputs. Make it give one.")
            if not self.paired:  # a pair's outputs cancel
                with torch.no_grad():
                    y = y - to_float64(
                        torch.cat([predict(x) for x in chunk_rows(self.x, STREAM_ROWS)])
                    )
            targets = with_centered(y)
            if self.rows > self.rank:
                landmarks = take_rows(self.x, self.shuffled[: self.rank])
                return self._streamed(features_of(gradients, landmarks), targets)
            gram = gradients.gram(self.x)
        spectrum, kappa_squared = Spectrum.from_gram(gram), float(gram.diagonal().max())
        both = spectrum.project(targets)
        return Problem.of(both, kappa_squared, spectrum.vectors, targets, self.copies)

    def _streamed(self, features: Features, targets: Tensor) -> Problem:
        moments, largest = Moments(features.count, targets.shape[1], self.device), []
        for rows in self.shuffled.split(STREAM_ROWS):
            block = features.of(take_rows(self.x, rows))
            if not moments.rows:
                first_rows, first_block = rows, block
            moments.add(block, take_rows(targets, rows))
            largest.append(rows[block.norm(dim=1).topk(min(4, len(block))).indices.cpu()])
        both, basis = moments.decompose(features.mixing(), first_block.dtype)
        # κ² is sought among the rows whose features are largest.
        suspects = chunk_rows(take_rows(self.x, torch.cat(largest)), 256)
        kappa = max(float(features.gradients.gram(x).diagonal().max()) for x in suspects)
        vectors = to_float64(first_block) @ basis
        return Problem.of(both, kappa, vectors, targets, self.copies, first_rows)


class RandomFeatures(Family):
    """Random Fourier features, through the smaller of ΦΦᵀ and ΦᵀΦ."""

    even, log_power, trained = False, 1, False

    def __init__(self, x: Tensor, y: Tensor, seed: int, device: torch.device, gamma: float) -> None:
        super().__init__(x, y, seed, device)
        self.gamma = gamma
        self.bases: dict[int, Tensor] = {}  # for each width, the matrix B with U = ΦB
        streamed = self.rows > MAX_STREAMED_FEATURES
        self.max_width = MAX_STREAMED_FEATURES if streamed else MAX_FEATURES

    def features(self, width: int) -> FourierFeatures:
        return FourierFeatures.draw(self.x.shape[1], width, self.gamma, self.seed)

    def require_memory(self, width: int) -> None:
        remedy = "Lower max_features (--max-width)"
        require_eigh_memory(min(width, self.rows), self.device, remedy)
        held = 3 * 8 * width * (self.rows if width >= self.rows else min(self.rows, STREAM_ROWS))
        require_memory(held, self.device, f"Holding {width:,} features", remedy)

    def problem(self, width: int) -> Problem:
        features, targets = self.features(width), with_centered(self.y)
        if width >= self.rows:
            block = features(to_float64(self.x, self.device))
            gram = block @ block.T
            spectrum = Spectrum.from_gram(gram)
            self.bases[width] = block.T @ (spectrum.vectors / (self.rows * spectrum.eigenvalues))
            both, kappa = spectrum.project(targets), gram.diagonal().max()
        else:
            moments = Moments(width, targets.shape[1], self.device)
            kappa = moments.second.new_zeros(())
            for x, y in zip(self.x.split(STREAM_ROWS), targets.split(STREAM_ROWS), strict=True):
                block = features(to_float64(x, self.device))
                moments.add(block, y)
                kappa = torch.maximum(kappa, block.norm(dim=1).max().square())
            both, self.bases[width] = moments.decompose()
        some = self.shuffled[:STREAM_ROWS]
        vectors = features(to_float64(take_rows(self.x, some), self.device)) @ self.bases[width]
        return Problem.of(both, float(kappa), vectors, targets, self.copies, some)
