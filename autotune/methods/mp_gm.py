"""Mp-GM tuning of two-degree-of-freedom IMC under parameter ranges (Juwari).

Gc1 = (T s + 1) / (K (lambda1 s + 1)) and Gc2 = Gc1 (alpha s + 1) / (lambda2 s + 1).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from autotune.analysis.loop import Loop
from autotune.analysis.metrics.margins import MISMATCH_MARGIN
from autotune.arrays import log_grid
from autotune.controllers.base import Controller
from autotune.controllers.network import MISMATCH, Link, Network
from autotune.errors import InputError, located
from autotune.methods.imc import with_gain_of
from autotune.methods.loops import mismatch_links, nominal_matrix, wire
from autotune.methods.mp_rules import GAIN_RATIO, Corners, first_root
from autotune.plant.matrix import TransferMatrix
from autotune.plant.reduction import exact_low_order, low_order
from autotune.plant.transfer import Transfer
from autotune.problem.defaults import valve_rules
from autotune.problem.goal import Goal
from autotune.problem.method import Problem
from autotune.problem.schema import Number, Positive, Table, Text
from autotune.problem.space import Values, Variable


class MpGmOptions(Table):
    structure: Literal["feedback", "standard", "kaya"] = "feedback"
    rule: Literal["mp_gm", "brosilow_joseph"] = "mp_gm"
    model: Text | None = None
    internal_model: Literal["full", "reduced"] = "full"
    Mp: Annotated[Number, Field(ge=1)] = 1.05
    ratio: Positive = 0.9
    GM: Annotated[Number, Field(gt=1)] = 2.4


def _block(name: str, source: str, target: str, g: Transfer) -> Link:
    return Link(name, source, target, TransferMatrix([[g]]))


class MpGm(Problem[MpGmOptions]):
    name = "mp_gm"
    Options = MpGmOptions

    def variables(self) -> list[Variable]:
        if self.G.shape != (1, 1):
            raise InputError('method: mp_gm tunes one loop; for several use "gimc" or "smith"')
        if not self.G.stable:
            raise InputError(
                'method: mp_gm needs a stable plant; for an integrating or unstable one use "imc_pid"'
            )
        if not self.case.family.uncertain:
            raise InputError(
                'method: mp_gm needs ranges in [plant.parameters]; without them use "imc" or "imc_pid"'
            )
        seeds = self._rule() if self.options.rule == "mp_gm" else self._corners.two_degrees(self.options.Mp)
        shortest = self.case.plant.sample_time / 2  # a faster filter would ring
        return [
            Variable.around(name, seed, 200, shortest * (name != "alpha")) for name, seed in seeds.items()
        ]

    def _rule(self) -> dict[str, float]:
        """The three steps: find the worst corner, set its peak with lambda1, and its margin with alpha."""
        corners, options = self._corners, self.options
        trial = corners.inverse([corners.time])
        worst = int(np.argmax(corners.peaks(trial, trial)))
        lambda1 = self.fixed("lambda1") or corners.one_degree(options.Mp, worst)
        seeds = {"lambda1": lambda1, "lambda2": self.fixed("lambda2") or options.ratio * lambda1}

        def excess(alpha: float) -> float:
            loop = Loop(corners.plants[worst], self.controller({**seeds, "alpha": alpha}))
            return options.GM / MISMATCH_MARGIN.on_grid(loop, corners.s) - 1

        if excess(seeds["lambda2"]) > 0:
            self.notes.append(
                f"The rule cannot reach a margin of {options.GM:g} here, so it leaves alpha at lambda2."
            )
        return {**seeds, "alpha": first_root(excess, seeds["lambda2"] * log_grid(1, 100, 6))}

    def controller(self, values: Values) -> Network:
        if self.options.rule == "brosilow_joseph":
            return self._brosilow_joseph(values)
        lambda1, lambda2, alpha = values["lambda1"], values["lambda2"], values["alpha"]
        Gc1, Gc2 = self._corners.inverse([lambda1]), self._corners.inverse([lambda1, lambda2], [alpha])
        if self.options.structure == "kaya":
            inner = [
                wire("r", "e", 1),
                wire(MISMATCH, "e", 1, -1),
                _block("Gc1", "e", "v", Gc1),
                wire("v", "u", 1),
            ]
            return Network(
                "imc", [*inner, _block("Gc2", MISMATCH, "u", -Gc2), *mismatch_links("v", self._Gm)]
            )
        mean = self._corners.inverse([lambda1, lambda2], [(alpha + lambda2) / 2])  # (Gc1 + Gc2) / 2
        return self._two_degrees(Gc1, mean if self.options.structure == "feedback" else Gc2)

    def _two_degrees(self, Gc1: Transfer, Cd: Transfer) -> Network:
        """u = Gc1 r - Cd (y - Gm u)."""
        return Network(
            "imc", [_block("Gc1", "r", "u", Gc1), _block("Cd", MISMATCH, "u", -Cd), *self._mismatch]
        )

    def _brosilow_joseph(self, values: Values) -> Network:
        Gc2 = self._corners.inverse([values["lambda2"]] * 2, [values["alpha"]])
        return self._two_degrees(self._corners.inverse([values["lambda1"]]), Gc2)

    def baselines(self) -> dict[str, Controller]:
        corners = self._corners
        Q = corners.inverse([corners.one_degree(self.options.Mp, floor=corners.model.a1 / GAIN_RATIO)])
        return {
            "Mp 1DOF": self._two_degrees(Q, Q),
            "Mp 2DOF": self._brosilow_joseph(corners.two_degrees(self.options.Mp)),
        }

    def default_goal(self) -> Goal:
        options = self.options
        rules = {"Mp": f"Mp <= {options.Mp:g}", "GM": f"GM_mismatch >= {options.GM:g}"}
        goal = Goal.of({"iae": 1, "iae_dist" if self.case.plant.Gd else "iae_load": 1}, rules.values())
        # A specification that the user wrote is the user's own rule.
        defaults = (key not in options.model_fields_set for key in rules)
        return Goal(
            goal.objective,
            (
                *(replace(r, default=d) for r, d in zip(goal.constraints, defaults, strict=True)),
                *Goal.of({}, valve_rules(self.case), default=True).constraints,
            ),
        )

    @cached_property
    def _Gm(self) -> TransferMatrix:
        return TransferMatrix([[self._corners.Gm]])

    @cached_property
    def _mismatch(self) -> list[Link]:
        return mismatch_links("u", self._Gm)

    @cached_property
    def _corners(self) -> Corners:
        g = self.G[0, 0]
        model = low_order(g, 1).transfer()
        if self.options.model is not None:
            with located("method.model"):
                model = nominal_matrix(self.case, [[self.options.model]])[0, 0]
        Gm = g if self.options.internal_model == "full" else model
        first_order = exact_low_order(model)
        if not first_order or first_order.a2 or first_order.a1 < 0:
            raise InputError(
                'method.model: expected a stable first-order model, such as "2 exp(-3s)/(10s+1)"'
            )
        first_order = first_order._replace(gain=with_gain_of(model, Gm, self.warnings).terms[0].gain)
        self.notes.append(f"Gc1 inverts the model {first_order.transfer()}.")
        return Corners(self.case.family, first_order, Gm)
