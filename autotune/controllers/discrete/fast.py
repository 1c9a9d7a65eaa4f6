"""Lags under half a sample, which Tustin's rule turns into modes that alternate in sign."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from autotune.controllers.network import Network
from autotune.plant.transfer import Term, Transfer, factors_of, is_left

_INSTANT = 1e-3  # of a sample
_AUDIBLE = 0.1  # of the term's gain


def without_instant_lags(g: Transfer, step: float) -> Transfer:
    """Leave out lags and leads too short to matter, whose modes at z = -1 would hardly decay."""

    def trimmed(term: Term) -> Term:
        zeros = term.zeros[abs(term.zeros) * step * _INSTANT < 1]
        poles = term.poles[(abs(term.poles) * step * _INSTANT < 1) | ~is_left(term.poles)]
        if len(poles) == len(term.poles) or len(poles) < len(zeros) + term.power:
            return term
        return replace(term, num=factors_of(zeros), den=factors_of(poles))

    return Transfer(tuple(map(trimmed, g.terms)))


def ringing_warnings(network: Network, step: float) -> list[str]:
    """A warning for each block whose output shows such a mode."""
    warnings = []
    if (pid := network.pid) and 0 < (Tf := pid.shortest_filter) < step / 2:
        warnings.append(f"the derivative filter Tf = {Tf:.4g} acts as half a sample, {step / 2:.4g}")
    for name, _, _, block in network.links:
        terms = [term for row in block.rows for g in row for term in without_instant_lags(g, step).terms]
        speeds = [
            speed
            for term in terms
            for speed in np.abs(term.poles)
            if speed * step > 2
            and abs(Transfer((replace(term, delay=0.0),))(speed)) > _AUDIBLE * abs(term.gain)
        ]
        if speeds:
            warnings.append(
                f"block {name!r} has a lag of {1 / max(speeds):.4g}, under half a sample, so its output will "
                f"ring; a sample time up to {2 / max(speeds):.4g} avoids that"
            )
    return warnings
