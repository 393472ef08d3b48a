"""Slow, dense float64 transcriptions of the paper. They share no code with the package."""

import copy
import math

import numpy as np
import torch


def smoother(gram, step_size, time):
    """K φ_T(K) = I − (I − αK)^T for gradient descent, as a matrix."""
    values, vectors = np.linalg.eigh(np.eye(len(gram)) - step_size * gram / len(gram))
    return np.eye(len(gram)) - (vectors * np.abs(values) ** time) @ vectors.T


def ratio(gram, residual, noise_variance, step_size, scale):
    weights = smoother(gram, step_size, scale)
    threshold = noise_variance * max(np.trace(weights), math.log(math.log(len(gram))))
    return residual @ weights @ residual / threshold


def paper_ratios(gram, residual, noise_variance, step_size, time):
    scales = [time * math.e**p for p in range(50) if time * math.e**p <= len(gram)]
    return [ratio(gram, residual, noise_variance, step_size, scale) for scale in scales]


def paper_time(gram, y, noise_variance, step_size, cap):
    """τ ∧ cap, by running the iteration."""
    fit = np.zeros(len(y))
    for time in range(1, cap + 1):
        fit = fit + step_size * gram @ (y - fit) / len(y)
        if max(paper_ratios(gram, y - fit, noise_variance, step_size, time)) <= 1:
            return time
    return cap


def paper_search(gram_at, y, noise_variance, even, factor=1.0):
    """Algorithms 1 and 2: (M, τ, whether the loop broke)."""
    rows, power = len(y), 1
    while math.floor(math.e**power) <= rows:
        width = math.floor(math.e**power)
        width += width % 2 if even else 0
        gram = gram_at(width)
        step_size = 0.999 / gram.diagonal().max()
        time = paper_time(gram, y, noise_variance, step_size, width)
        dimension = np.trace(smoother(gram, step_size, time))
        if time < width and factor / width <= dimension / rows:
            return width, time, True
        power += 1
    return width, time, False


def two_layer_kernel(net, x, activation):
    """K_M = (1/M) Σ ς ς + (xᵀx′ + γ²)/M Σ a² ς′ ς′."""
    x = x.double()
    before = x @ net.hidden.weight.detach().double().T
    if net.gamma:
        before = before + net.gamma * net.hidden.bias.detach().double()
    value = activation(before.requires_grad_())
    slope = torch.autograd.grad(value.sum(), before)[0] * net.output.weight.detach().double()
    value = value.detach()
    return (value @ value.T + (x @ x.T + net.gamma**2) * (slope @ slope.T)) / net.width


def autograd_ntk(model, x):
    """One backward pass for each row and output, on a copy in eval mode."""
    model = copy.deepcopy(model).eval()
    parameters = [p for p in model.parameters() if p.requires_grad]
    rows = []
    for row in x.split(1):
        pieces = []
        for output in model(row.clone()).reshape(-1):
            model.zero_grad()
            output.backward(retain_graph=True)
            pieces += [0 * p.detach() if p.grad is None else p.grad.to_dense() for p in parameters]
        pieces = [torch.view_as_real(p) if p.is_complex() else p for p in pieces]
        rows.append(torch.cat([piece.flatten() for piece in pieces]))
    return torch.stack(rows) @ torch.stack(rows).T


def ridge_errors(gram, y, ridge):
    """(training MSE, mean r² / (1 − h), leave-one-out MSE, each row's left-out error).

    Each row's is from a fit without it, for centered y and S = K (K + ρ)⁻¹.
    """
    rows, y = len(y), y - y.mean()
    matrix, left_out = gram + rows * ridge * np.eye(rows), np.zeros(rows)
    for row in range(rows):
        rest = np.arange(rows) != row
        left_out[row] = y[row] - gram[row, rest] @ np.linalg.solve(matrix[rest][:, rest], y[rest])
    residual = y - gram @ np.linalg.solve(matrix, y)
    return np.mean(residual**2), np.mean(residual * left_out), np.mean(left_out**2), left_out
