"""Nearly noise-free tasks: standard test functions of computer experiments, on uniform inputs."""

from __future__ import annotations

import numpy as np

from benchmarks.tasks import TEST_ROWS, standardized_split

ROWS = 500
NOISE = 0.01  # as a share of the target's standard deviation


def friedman(a, b, c, d, e):
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def circuit(base, other_base, feedback, collector, other_collector, gain):
    """The midpoint voltage of a push-pull circuit."""
    voltage, load = 12 * other_base / (base + other_base), gain * (other_collector + 9)
    parts = (voltage + 0.74) * load + 11.35 * feedback + 0.74 * feedback * load / collector
    return parts / (load + feedback)


def robot_arm(*inputs):
    """How far the hand of an arm of three segments is from its shoulder."""
    angles, lengths = np.cumsum(inputs[:3], 0), np.array(inputs[3:])
    return np.abs((lengths * np.exp(1j * angles)).sum(0))


def borehole(radius, reach, upper, upper_head, lower, lower_head, length, conductivity):
    """The flow of water between two aquifers."""
    log = np.log(reach / radius)
    resistance = 1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower
    return 2 * np.pi * upper * (upper_head - lower_head) / (log * resistance)


def piston(mass, area, start, spring, pressure, ambient, gas):
    """The time of one cycle."""
    force, work = pressure * area + 19.62 * mass - spring * start / area, pressure * start / gas
    volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * work * ambient) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + area**2 * work * ambient / volume**2))


def ishigami(a, b, c):
    return np.sin(a) + 7 * np.sin(b) ** 2 + 0.1 * c**4 * np.sin(a)


def impedance(resistance, frequency, inductance, capacitance):
    """Of a series circuit (Friedman's second function)."""
    return np.hypot(resistance, frequency * inductance - 1 / (frequency * capacitance))


# The lowest and the highest value of each input.
RANGES = {
    friedman: ([0] * 5, [1] * 5),
    circuit: ([50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
    robot_arm: ([0] * 6, [np.pi] * 3 + [1] * 3),
    borehole: (
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045],
    ),
    piston: ([30, 0.005, 0.002, 1000, 9e4, 290, 340], [60, 0.02, 0.01, 5000, 1.1e5, 296, 360]),
    ishigami: ([-np.pi] * 3, [np.pi] * 3),
    impedance: ([0, 40 * np.pi, 0, 1], [100, 560 * np.pi, 1, 11]),
}
# Fixed before any run.
FINAL = (borehole, piston, ishigami, impedance)


def simulated(function, seed):
    rng, (low, high) = np.random.default_rng(seed), RANGES[function]
    x = rng.uniform(low, high, (ROWS + TEST_ROWS, len(low)))
    y = function(*x.T)
    return standardized_split(x, y + NOISE * y.std() * rng.standard_normal(len(y)), ROWS)
