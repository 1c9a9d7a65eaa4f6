"""Step responses of a delay differential equation, by time stepping.

The states advance exactly, with each delayed signal held at its mean over the step. Means keep the area of
jumps and kicks, so the error is of second order even for them. The step doubles whenever the time has,
which resolves a fast start and a slow tail alike.
"""

import numpy as np
from scipy.linalg import expm


def _advances(system, e, h):
    """For the steps h, 2 h, 4 h...: the maps from [x, w, 1] to the next state and the mean signals."""
    n, inputs = len(system.A), np.hstack([system.B, system.E @ e])
    generator = np.zeros((3 * n, 3 * n))
    generator[:n, :n], generator[: 2 * n, n:] = system.A * h, np.eye(2 * n)
    _, once, twice = np.hsplit(expm(generator)[:n], 3) if n else [generator] * 3
    # Doubling exp(A h) - I, not exp(A h), keeps the digits of the slow modes in a stiff loop.
    change = h * system.A @ once
    while True:
        mean = system.C @ np.hstack([once, h * twice @ inputs])
        mean[:, n:] += np.hstack([system.D, system.F @ e])
        yield np.hstack([np.eye(n) + change, h * once @ inputs]), mean
        twice = (once @ once + 2 * twice) / 4
        h, once, change = 2 * h, once + change @ once / 2, 2 * change + change @ change


def _squared(advance, output, now, count):
    """Runs of `count` means of a recurrence's output, each run with cells twice as long as the last."""
    change = np.zeros((len(now), len(now)))
    change[: len(advance)] = advance - np.eye(*advance.shape)
    while True:
        output, change, run = output + output @ change / 2, 2 * change + change @ change, []
        for _ in range(count):
            run.append(output @ now)
            now = now + change @ now
        yield np.array(run)


def step_responses(system, e, watched, start, horizon, count):
    """Cell edges, and the cell means of the signals `watched`, with a step on each column of `e`.

    The means have shape (cells, watched, steps). There are `count` cells to each doubling of time.
    """
    n, taps, steps = len(system.A), len(system.taps), e.shape[1]
    kept = np.concatenate([system.taps, watched]).astype(int)
    # Row 0 is the rest before the step; row k + 1 is cell k.
    past = np.zeros((2 * count + 1, len(kept), steps))
    now = np.vstack([np.zeros((n + taps, steps)), np.eye(steps)])
    h, first, own, held = start / (2 * count), 0, np.arange(taps), slice(n, n + taps)
    edges, means, advances = [np.zeros(1)], [], _advances(system, e, h)
    while edges[-1][-1] < horizon:
        state, mean = next(advances)
        whole, part = np.divmod(system.delays / h, 1)
        # A delay shorter than the step needs the present cell, which is solved for.
        present = np.where(whole == 0, 1 - part, 0)[:, None] * mean[system.taps]
        solved = np.eye(len(now))
        solved[held] -= present
        update = np.vstack([state, mean[kept]]) @ np.linalg.inv(solved)
        cells = np.arange(first, 2 * count)
        rows = np.maximum(cells[:, None, None] + 1 - np.stack([whole, whole + 1]), 0).astype(int)
        lookups, flat = (rows * len(kept) + own).reshape(len(cells), -1), past.reshape(-1, steps)
        blend = np.hstack([np.diag(1 - part), np.diag(part)])
        for cell, lookup in zip(cells, lookups, strict=True):
            now[held] = blend @ flat.take(lookup, axis=0)
            new = update @ now
            now[:n], past[cell + 1] = new[:n], new[n:]
        edges.append(h * (cells + 1))
        means.append(past[first + 1 :, taps:].copy())
        if taps and not whole.any():
            # The recurrence now needs one past cell only. Longer steps of its own would let an unstable
            # plant run away between two looks of the controller, so it is squared instead.
            now[held] = past[-1, :taps]
            update[:, held] *= part
            later = _squared(update[: n + taps], update[n + taps :], now, count)
            while edges[-1][-1] < horizon:
                edges.append(2 * edges[-1][-count:])
                means.append(next(later))
        past[1 : count + 1] = (past[1::2] + past[2::2]) / 2
        past[count + 1 :] = 0
        h, first = 2 * h, count
    return np.concatenate(edges), np.concatenate(means)
