"""Exchange models with python-control, which has no exact dead time and is not otherwise needed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from autotune.errors import InputError
from autotune.plant.balanced import transfer_matrix
from autotune.plant.matrix import TransferMatrix
from autotune.plant.roundoff import without_round_off
from autotune.plant.transfer import ZERO, Transfer

MAX_PADE = 12  # the coefficients of higher orders lose too many digits


def library() -> Any:
    """The python-control package."""
    try:
        import control
    except ImportError:
        raise InputError("this needs python-control; install it with `pip install control`") from None
    return control


def from_system(system: Any, delay: ArrayLike = 0.0) -> TransferMatrix:
    """A continuous `TransferFunction` or `StateSpace`, with one dead time, one per input or per entry."""
    control = library()
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise InputError(
            f"expected a python-control TransferFunction or StateSpace, not {type(system).__name__}"
        )
    if system.isdtime(strict=True):
        raise InputError("the system is in discrete time; give the continuous one, and its sample time apart")
    shape = (system.noutputs, system.ninputs)
    try:
        delays = np.broadcast_to(np.asarray(delay, dtype=float), shape)
    except (TypeError, ValueError):
        raise InputError(f"give one dead time, one per input, or a {shape[0]} by {shape[1]} matrix") from None
    if not (np.isfinite(delays) & (delays >= 0)).all():
        raise InputError("a dead time must be finite and not negative")
    if isinstance(system, control.StateSpace):
        rows = transfer_matrix(system.A, system.B, system.C, system.D, 1e-8).rows
    else:
        rows = tuple(tuple(map(Transfer.rational, *row)) for row in zip(system.num, system.den, strict=True))
    G = TransferMatrix(
        [without_round_off(g * Transfer.lags(1, delay=L)) for g, L in zip(*row, strict=True)]
        for row in zip(rows, delays, strict=True)
    )
    for i, j in np.ndindex(shape):
        G[i, j].require_realizable()
    return G


def rational(G: TransferMatrix, pade: int | None) -> TransferMatrix:
    """G with each dead time replaced by its Pade approximant of that order."""
    if pade is not None and not (isinstance(pade, int) and 1 <= pade <= MAX_PADE):
        raise InputError(f"pade must be a whole number from 1 to {MAX_PADE}")
    if not G.delays.any():
        return G
    if pade is None:
        raise InputError(
            f"python-control cannot represent the dead time of {G.delays.max():g}; "
            "pass pade=5, say, to approximate it at that order"
        )

    def approximate(g: Transfer) -> Transfer:
        parts = (
            Transfer.of(replace(term, delay=0.0)) * Transfer.rational(*library().pade(term.delay, pade))
            for term in g.terms
        )
        return sum(parts, ZERO)

    return G.map(approximate)


def to_system(G: TransferMatrix, pade: int | None = None) -> Any:
    """G as a python-control `TransferFunction`."""
    pairs = [
        [g.terms[0].polynomials() if g else (np.zeros(1), np.ones(1)) for g in row]
        for row in rational(G, pade).rows
    ]
    return library().tf(*([[pair[k][::-1] for pair in row] for row in pairs] for k in (0, 1)))
