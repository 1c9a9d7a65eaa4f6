"""Take any controller apart into its PIDs, and put it together again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from autotune.controllers.base import Controller
from autotune.controllers.cascade import Cascade
from autotune.controllers.feedforward import Expected, FedForward, LeadLag
from autotune.controllers.network import Link, Network
from autotune.controllers.pid import PID, SETTINGS
from autotune.controllers.schedule import Schedule
from autotune.errors import InputError
from autotune.plant.expression import parse_matrix
from autotune.plant.matrix import TransferMatrix
from autotune.plant.units import rescaled, seconds_in


def stem(name: str) -> str:
    """The kind of a setting or a variable: Kp for Kp_1_2, Kp_inner or Kp_at3."""
    return name.partition("_")[0]


class Stage(NamedTuple):
    """Where a PID stands: as the "outer" or "inner" one of a cascade, and at a point of a schedule."""

    role: str = ""
    point: int = 0  # from 1

    @property
    def suffix(self) -> str:
        """What follows the names of its settings."""
        return f"_{self.role}" * bool(self.role) + f"_at{self.point}" * bool(self.point)


def feedback_of(controller: Controller) -> Controller:
    return controller.feedback if isinstance(controller, FedForward) else controller


def is_cascade(controller: Controller) -> bool:
    first = controller.controllers[0] if isinstance(controller, Schedule) else feedback_of(controller)
    return isinstance(first, Cascade)


def frozen_at(controller: Controller, value: float | None, step: float = 0.0) -> Controller:
    """A schedule at one value of its variable; any other controller as it is."""
    if not isinstance(controller, Schedule):
        return controller
    if value is None:
        raise InputError(
            f"this controller is scheduled over {controller.over}, so the problem needs [schedule]"
        )
    return controller.at(value, step)


def pids_of(controller: Controller) -> dict[Stage, PID]:
    controller = feedback_of(controller)
    if isinstance(controller, Schedule):
        points = enumerate(map(pids_of, controller.controllers), start=1)
        return {stage._replace(point=k): pid for k, pids in points for stage, pid in pids.items()}
    if isinstance(controller, Cascade):
        return {Stage("outer"): controller.outer, Stage("inner"): controller.inner}
    pid = controller if isinstance(controller, PID) else getattr(controller, "pid", None)
    return {Stage(): pid} if pid else {}


def integrates(controller: Controller) -> bool:
    """Whether it has integral action on its outputs. An internal model gives that without any PID."""
    return all(pid.Ki.any() for stage, pid in pids_of(controller).items() if stage.role != "inner")


def each_pid(controller: Controller, change: Callable[[Stage, PID], PID], point: int = 0) -> Controller:
    """The same structure around other PID settings. Where none changes, it is the very same controller."""
    if isinstance(controller, FedForward):
        feedback = each_pid(controller.feedback, change)
        return controller if feedback is controller.feedback else replace(controller, feedback=feedback)
    if isinstance(controller, Schedule):
        points = [each_pid(one, change, k) for k, one in enumerate(controller.controllers, start=1)]
        same = points == controller.controllers
        return (
            controller
            if same
            else Schedule(controller.over, list(zip(controller.values, points, strict=True)))
        )
    old = pids_of(controller)
    new = [change(stage._replace(point=point), pid) for stage, pid in old.items()]
    if new == list(old.values()):
        return controller
    if isinstance(controller, Cascade):
        return Cascade(*new)
    return controller.with_pid(new[0]) if isinstance(controller, Network) else new[0]


def _pid(data: Mapping[str, Any]) -> PID:
    return PID(**{name: data[name] for name in SETTINGS if name in data})


def _from_dict(data: Mapping[str, Any]) -> Controller:
    if "feedforward" in data:
        own = data["feedforward"]
        return FedForward(
            _from_dict({key: value for key, value in data.items() if key != "feedforward"}),
            [str(name) for name in own["disturbances"]],
            [
                [LeadLag(**{k: float(v) for k, v in element.items()}) for element in row]
                for row in own["elements"]
            ],
            Expected(parse_matrix(own["G"]), parse_matrix(own["Gd"])) if "G" in own else None,
        )
    if "points" in data:
        return Schedule(str(data["over"]), [(point["at"], _from_dict(point)) for point in data["points"]])
    if "outer" in data:
        return Cascade(_pid(data["outer"]), _pid(data["inner"]))
    if "Kp" in data and "blocks" not in data:
        return _pid(data)
    links = [Link(b["name"], b["from"], b["to"], parse_matrix(b["G"])) for b in data["blocks"]]
    return Network(data["kind"], links, _pid(data) if "Kp" in data else None)


def controller_from_dict(data: Mapping[str, Any]) -> Controller:
    """The inverse of `Controller.to_dict`."""
    try:
        return _from_dict(data)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"not a controller written by autotune ({type(error).__name__}: {error})") from None


def in_unit(controller: Controller, unit: str, wanted: str) -> Controller:
    """The same controller in another unit of time, if both are known."""
    old, new = seconds_in(unit), seconds_in(wanted)
    return in_other_time(controller, old / new) if old and new and old != new else controller


def in_other_time(controller: Controller, factor: float) -> Controller:
    """The same controller, with every time multiplied by `factor`."""

    def block(G: TransferMatrix) -> TransferMatrix:
        return G.map(lambda g: rescaled(g, factor))

    if isinstance(controller, FedForward):
        elements = [
            [LeadLag(gain, *(T * factor for T in times)) for gain, *times in row]
            for row in controller.elements
        ]
        expected = controller.expected and Expected(*map(block, controller.expected))
        return FedForward(
            in_other_time(controller.feedback, factor), controller.disturbances, elements, expected
        )
    if isinstance(controller, Network):
        links = [link._replace(block=block(link.block)) for link in controller.links]
        controller = Network(controller.kind, links, controller.pid)
    return each_pid(
        controller, lambda _, pid: pid.replace(Ki=pid.Ki / factor, Kd=pid.Kd * factor, Tf=pid.Tf * factor)
    )
