"""The devices that a test can run on. Each library is imported only when its device is used."""

from __future__ import annotations

from autotune.errors import InputError, located
from autotune.live.devices.base import Device, from_extra
from autotune.live.devices.simulated import Simulated
from autotune.live.devices.supplied import Supplied
from autotune.live.setup import Setup

_FOR_ALL = {"url", "measurement", "output", "setpoint", "timeout", "resolution"}
_KEYS = {
    "opc.tcp": {"mode", "heartbeat", "user", "certificate", "private_key", "server_certificate", "policy"},
    "modbus": {"mode", "heartbeat", "unit", "word_order"},
    "tclab": set(),
}


def open_device(setup: Setup, supplied: object = None) -> Device | None:
    """The caller's own object, or else the file's device. None if there is neither."""
    table = setup.device
    if supplied is not None:
        return Supplied(supplied, setup)
    if not table.url:
        if table.tags.keys() - {"setpoint"}:
            raise InputError("device.url: this key is required")
        return None
    if table.scheme == "simulated":
        return Simulated(setup)
    with located("device"):
        if idle := table.model_fields_set - _FOR_ALL - _KEYS[table.scheme]:
            raise InputError(f"{min(idle)} has no meaning for {table.scheme}")
        if table.scheme == "tclab":
            with from_extra("tclab", "tclab"):
                from autotune.live.devices.board import Board
            return Board(table, setup.seconds)
        if missing := {"measurement", "output"} - table.tags.keys():
            raise InputError(f"{min(missing)}: this key is required")
        if len(set(table.tags.values())) < len(table.tags):
            raise InputError("two of its keys name the same tag")
        if table.scheme == "modbus":
            with from_extra("modbus", "pymodbus"):
                from autotune.live.devices.modbus import Modbus
            return Modbus(table)
        with from_extra("opcua", "asyncua"):
            from autotune.live.devices.opcua import OpcUa
        return OpcUa(table, setup.folder)
