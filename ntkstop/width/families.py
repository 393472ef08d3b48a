"""Models indexed by width. A family turns a width into the spectrum of its kernel on the data."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from ntkstop.kernels.classical import FourierFeatures
from ntkstop.kernels.ntk import tangent_kernel
from ntkstop.kernels.probe import Probe, preserved_random_state
from ntkstop.memory import require_memory
from ntkstop.precision import to_float64
from ntkstop.rows import Rows, chunk_rows, count_rows, take_rows
from ntkstop.spectral.leave_one_out import LeaveOneOut
from ntkstop.spectral.repeats import distinct_rows
from ntkstop.spectral.spectrum import Moments, Spectrum, eigenpairs, require_eigh_memory
from ntkstop.spectral.stopping import Problem, with_centered
from ntkstop.validation import require_rows

STREAM_ROWS = 4096
MAX_FEATURES = 8192
# With more rows than this, the features are the side that is decomposed, at a cost of M³.
MAX_STREAMED_FEATURES = 3000
# A network's grid ends at the number of rows, kept within these bounds. A trained network learns
# features, so it does not need the width that would make its first kernel best.
MAX_WIDTHS = (2048, 4096)
LEAVE_ONE_OUT_ROWS = 2000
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
        self.distinct_rows = len(distinct_rows(x, y))
        require_rows(self.distinct_rows, "distinct rows")

    @abstractmethod
    def require_memory(self, width: int) -> None:
        """Refuse a search up to `width` that cannot fit."""

    @abstractmethod
    def problem(self, width: int) -> Problem: ...


def build_seeded(factory: Factory, width: int, seed: int) -> nn.Module:
    """The same initialization at every call, and the caller's random state untouched."""
    accelerator = torch.device("cuda" if torch.cuda.is_initialized() else "cpu")
    with preserved_random_state(accelerator), torch.inference_mode(False):
        torch.default_generator.manual_seed(seed)
        if accelerator.type == "cuda":
            torch.cuda.manual_seed(seed)
        return factory(width)


class Networks(Family):
    """The NTK at initialization: exact up to `rank` rows, and Nyström's approximation beyond."""

    even, log_power, trained = True, 8, True

    def __init__(
        self, x: Rows, y: Tensor, seed: int, device: torch.device, factory: Factory, rank: int
    ) -> None:
        super().__init__(x, y, seed, device)
        self.factory, self.rank = factory, rank
        self.max_width = min(max(self.rows, MAX_WIDTHS[0]), MAX_WIDTHS[1])

    def require_memory(self, width: int) -> None:
        size = min(self.rank, self.rows)
        require_eigh_memory(size, self.device, "Lower rank (--rank)")
        held = ACTIVATION_COPIES * 4 * width * min(self.rows, STREAM_ROWS + size)
        require_memory(held, self.device, f"Width {width:,}", "Lower max_width (--max-width)")

    def problem(self, width: int) -> Problem:
        probe = Probe(build_seeded(self.factory, width, self.seed))
        probe.model.to(self.device)
        with probe.predicting():
            start = torch.cat([probe(probe.place(x)) for x in chunk_rows(self.x, STREAM_ROWS)])
        if start.shape[1] != 1:
            raise ValueError(f"The model gives {start.shape[1]} outputs. Make it give one.")
        targets = with_centered(to_float64(self.y, self.device) - to_float64(start))
        if self.rows > self.rank:
            return self._streamed(probe, targets)
        gram = tangent_kernel(probe, probe.place(self.x))
        both = Spectrum.from_gram(gram).project(targets)
        return Problem(both, float(gram.diagonal().max()), self.distinct_rows)

    def _streamed(self, probe: Probe, targets: Tensor) -> Problem:
        """K ≈ C W⁺ Cᵀ, for the kernel C between all rows and landmarks, and W among landmarks."""
        # The kernel's rank is at most the number of parameters.
        count = min(self.rank, 4 * sum(parameter.numel() for parameter in probe.parameters))
        generator = torch.Generator().manual_seed(self.seed)
        picked = torch.randperm(self.rows, generator=generator, device="cpu")[:count]
        landmarks = probe.place(take_rows(self.x, picked))
        values, vectors = eigenpairs(tangent_kernel(probe, landmarks))
        moments, largest = Moments(count, targets.shape[1], self.device), []
        for start in range(0, self.rows, STREAM_ROWS):
            rows = slice(start, start + STREAM_ROWS)
            block = tangent_kernel(probe, probe.place(take_rows(self.x, rows)), landmarks)
            moments.add(block, targets[rows])
            largest.append(start + block.norm(dim=1).topk(min(4, len(block))).indices)
        both, _ = moments.decompose(vectors / values.sqrt())
        # κ² is sought among the rows that the landmarks see as largest.
        suspects = chunk_rows(take_rows(self.x, torch.cat(largest)), 256)
        kappa = max(float(tangent_kernel(probe, probe.place(x)).diagonal().max()) for x in suspects)
        return Problem(both, kappa, self.distinct_rows)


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
        some = slice(None, None, math.ceil(self.rows / LEAVE_ONE_OUT_ROWS))
        vectors = features(to_float64(self.x[some], self.device)) @ self.bases[width]
        seen = to_float64(self.y[some], self.device)
        second_opinion = LeaveOneOut(vectors, seen, both.coefficients[:, :1])
        return Problem(both, float(kappa), self.distinct_rows, second_opinion)
