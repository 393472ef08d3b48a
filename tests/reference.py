"""Slow, dense float64 transcriptions of both rules. They share no code with the package."""

import copy
import itertools
import math
from types import SimpleNamespace

import numpy as np
import torch
from scipy import special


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


def block_errors(gram, y, ridge, blocks):
    """(r, e): the ridge fit's residual, and each block's error under a fit without it."""
    matrix, errors = gram + len(y) * ridge * np.eye(len(y)), np.zeros(len(y))
    for block in np.unique(blocks):
        own, rest = blocks == block, blocks != block
        errors[own] = y[own] - gram[own][:, rest] @ np.linalg.solve(matrix[rest][:, rest], y[rest])
    return y - gram @ np.linalg.solve(matrix, y), errors


def noise_fit(gram, y, blocks=None):
    """Steps 1 to 3 of the adaptive rule, by refitting without each block at every ridge."""
    rows, y = len(y), y - y.mean()
    blocks = np.arange(rows) if blocks is None else blocks
    values = np.linalg.eigvalsh(gram / rows)[::-1]
    values = values[values > rows * 2.0**-52 * values[0]]
    count = math.ceil(2 * math.log(1e4 * values[0] / values[-1]))
    ridges = [100 * values[0] * math.exp(-i / 2) for i in range(count)]
    ridges = [ridge for ridge in ridges if (values / (values + ridge)).sum() <= 0.95 * rows]
    fits = [block_errors(gram, y, ridge, blocks) for ridge in ridges]
    losses = np.array([np.bincount(blocks, e**2) for _, e in fits])
    best = losses[losses.sum(1).argmin()]
    margins = (losses - best).std(1) * math.sqrt(len(best)) + 2**-11.5 * best.sum()
    chosen = round(np.flatnonzero((losses - best).sum(1) <= margins).mean())
    (r, e), step = fits[chosen], 0.999 / values[0]
    weights = smoother(gram, step, max(1, 10 / (step * ridges[chosen])))
    joint = r @ (weights * (blocks[:, None] == blocks)) @ e
    dependence, variance = max(1, joint / (r * weights.diagonal() @ e)), np.mean(r * e)
    unevenness = max(1, r * e @ weights.diagonal() / (variance * np.trace(weights)))
    return SimpleNamespace(
        unevenness=unevenness,
        energy=r @ weights @ r / (variance * np.trace(weights)),
        learned=smoother(gram, step, max(1, 1 / (step * ridges[chosen]))),
        together=blocks[:, None] == blocks,
        step=step,
        weights=weights,
        errors=e,
        variance=variance,
        dependence=dependence,
        share=min(1, r @ weights @ r / (variance * dependence * np.trace(weights))),
        explained=max(0, 1 - np.mean(e**2) / np.mean(y**2)),
        left_out=np.mean(e**2),
        flatness=min(1, np.median(values[1:]) / values[1:].mean()),
    )


def adaptive_ratio(fit, residual, variance, share, dependence):
    allowed = max(share * np.trace(fit.weights), math.log(math.log(len(residual))))
    return residual @ fit.weights @ residual / (variance * dependence * allowed)


def agreement(fit, residual):
    """`residual` is a vector, or has a column for each class."""
    terms = fit.learned * (
        residual.reshape(len(residual), -1) @ residual.reshape(len(residual), -1).T
    )
    return terms.sum() / terms[fit.together].sum()


def adaptive_time(gram, y, blocks=None):
    """The adaptive rule on one kernel, by running the iteration: (τ, σ²)."""
    fit, residual = noise_fit(gram, y, blocks), y
    for time in itertools.count(1):
        residual = residual - fit.step * gram @ residual / len(y)
        if adaptive_ratio(fit, residual, fit.variance, fit.share, fit.dependence) <= 1:
            return time, fit.variance


def adaptive_checks(model, x, y, train_one_step, renewals, blocks=None):
    """(ratio, agreement, σ²) after each step, with a new kernel at the steps of `renewals`."""

    def residual():
        return y - model(x)[:, 0].detach().numpy()

    def kernel_fit():
        gram = autograd_ntk(model, x).numpy()
        return min((noise_fit(gram, t, blocks) for t in targets), key=lambda fit: fit.left_out)

    targets = y, residual()
    first = kernel_fit()
    trust = first.explained**first.flatness
    factor = first.dependence * first.unevenness
    share = 1 - first.explained * (1 - min(1, first.energy / factor))
    fit = first
    for step in itertools.count(1):
        train_one_step()
        if step in renewals:
            fit = kernel_fit()
        variance = first.variance * (fit.variance / first.variance) ** trust
        dependence = factor ** (1 - trust) * (fit.dependence * fit.unevenness) ** trust
        found = adaptive_ratio(fit, residual(), variance, share, dependence)
        yield found, agreement(fit, residual()), variance


def softmax(logits):
    return special.softmax(logits, axis=1)


def left_out_shifts(gram, y, start, training_loss, classes=None):
    """Ten-fold cross-validation by ever rougher steps on the kernel, stopped at that loss.

    Each fold is trained by itself. The result is (rows, outputs): what leaving a row out changes.
    """
    if classes is None:
        targets, mean, factor, largest_rate = y[:, None], lambda f: f, 1, 1
    else:
        targets, mean, largest_rate = np.eye(classes)[y], softmax, math.inf
        factor = 2 / targets.var(0).sum()

    def loss(f):
        if classes is None:
            return np.mean((targets - f) ** 2)
        return -np.mean(np.log(softmax(f)[np.arange(len(y)), y]))

    gram = gram / np.linalg.eigvalsh(gram)[-1]
    ridge = 32 * np.linalg.eigvalsh(gram)[-2]
    folds = np.argsort(np.argsort(y, kind="stable")) % 10
    # The last copy learns from all rows.
    learned = [(folds != fold)[:, None] for fold in range(11)]
    copies = [start] * 11
    losses = [loss(start)]
    shifts = [np.zeros_like(start)]

    def pull(fold, f):
        return learned[fold] * factor * (targets - mean(f))

    def overshoots(fold, move):
        return np.sum(pull(fold, copies[fold] + move) * move) < 0

    rate = 1.0
    while True:
        smoothing = gram @ np.linalg.inv(gram + ridge * np.eye(len(y)))
        moves = [smoothing @ pull(fold, f) for fold, f in enumerate(copies)]
        while any(overshoots(fold, rate * move) for fold, move in enumerate(moves)):
            rate /= 2
        copies = [f + rate * move for f, move in zip(copies, moves, strict=True)]
        rate = min(1.5 * rate, largest_rate)
        ridge /= 2**0.5
        losses.append(loss(copies[-1]))
        shifts.append(np.array([copies[fold][row] for row, fold in enumerate(folds)]) - copies[-1])
        if losses[-1] <= training_loss:
            share = (losses[-2] - training_loss) / (losses[-2] - losses[-1])
            return (1 - share) * shifts[-2] + share * shifts[-1]


def descended_logits(gram, y, classes, training_loss):
    """Fitted, and under ten-fold cross-validation, after small plain steps from zero."""
    folds = np.argsort(np.argsort(y, kind="stable")) % 10
    learned = (folds != np.arange(11)[:, None])[..., None]
    rows = np.arange(len(y))
    step = 0.5 * gram / np.linalg.eigvalsh(gram)[-1]
    copies = np.zeros((11, len(y), classes))
    while -np.log(softmax(copies[-1])[rows, y]).mean() > training_loss:
        copies += step @ (learned * (np.eye(classes)[y] - np.array([*map(softmax, copies)])))
    return copies[-1], copies[folds, rows]
