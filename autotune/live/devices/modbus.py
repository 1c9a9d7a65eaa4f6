"""A loop behind Modbus TCP, through pymodbus."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast
from urllib.parse import urlsplit

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

from autotune.errors import InputError, located
from autotune.live.devices.base import Device, Reading, Storage
from autotune.live.endings import Refused
from autotune.problem.experiment import DeviceTable, RegisterTable

_PORT = 502
_BITS = ("coil", "discrete")
_GATEWAY = (10, 11)  # the exception codes of a gateway that cannot reach its device
_CODES = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}


def _completed(key: str, tag: object, table: DeviceTable) -> RegisterTable:
    """With the device's own unit and word order. A wrong type gives a wrong value, so none is guessed."""
    if not isinstance(tag, RegisterTable):
        raise InputError('expected a register, as in { register = 100, type = "float32" }')
    if key not in ("mode", "heartbeat") and (tag.table in _BITS or not tag.type):
        raise InputError("give a holding or input register and its type, such as int16 or float32")
    if key in ("heartbeat", "setpoint" if table.setpoint else "output") and tag.table in (
        "input",
        "discrete",
    ):
        raise InputError(f"the table {tag.table!r} cannot be written")
    usual = {"type": "uint16", "unit": table.unit, "word_order": table.word_order}
    return tag.model_copy(update={name: value for name, value in usual.items() if getattr(tag, name) is None})


def _storage(tag: RegisterTable) -> Storage:
    return Storage(str(tag.type), tag.scale, tag.offset)


def _type(tag: RegisterTable) -> ModbusTcpClient.DATATYPE:
    return ModbusTcpClient.DATATYPE[str(tag.type).upper()]


class Modbus(Device):
    def __init__(self, table: DeviceTable) -> None:
        self._tags = {}
        for key, tag in table.tags.items():
            with located(key):
                self._tags[key] = _completed(key, tag, table)
        self._require_apart()
        self._written = self._tags["setpoint" if table.setpoint else "output"]
        self.storage, self._url = _storage(self._written), table.url
        try:
            address = urlsplit(str(table.url))
            host, port = address.hostname or "", address.port or _PORT
        except ValueError as error:
            raise InputError(f"url: {error}") from None
        # A request that is sent again could arrive after a later one, so none is.
        self._client = ModbusTcpClient(host, port=port, timeout=table.timeout, retries=0)
        try:
            for key, register in self._tags.items():
                try:
                    self._fetch(register)
                except Refused as error:
                    raise InputError(f"{key}: {error}; registers are counted from 0") from None
        except BaseException:
            self.close()
            raise

    def _require_apart(self) -> None:
        taken: dict[object, str] = {}
        for key, tag in self._tags.items():
            for k in range(1 if tag.table in _BITS else _type(tag).value[1]):
                if (other := taken.setdefault((tag.unit, tag.table, tag.address + k), key)) != key:
                    raise InputError(f"{other} and {key} both use register {tag.address + k}")

    def _ask(self, request: Callable[..., Any], tag: RegisterTable, *values: object, **count: int) -> Any:
        try:
            answer = request(tag.address, *values, **count, device_id=tag.unit)
        except (ModbusException, OSError):
            raise ConnectionError(f"unit {tag.unit} at {self._url} does not answer") from None
        if answer.isError():
            if (code := answer.exception_code) in _GATEWAY:
                raise ConnectionError(f"the gateway at {self._url} cannot reach unit {tag.unit}")
            raise Refused(f"register {tag.address} answers with code {code} ({_CODES.get(code, 'an error')})")
        return answer

    def _fetch(self, tag: RegisterTable) -> float:
        client = self._client
        if tag.table in _BITS:
            read = client.read_coils if tag.table == "coil" else client.read_discrete_inputs
            return float(self._ask(read, tag).bits[0])
        read = client.read_holding_registers if tag.table == "holding" else client.read_input_registers
        words = self._ask(read, tag, count=_type(tag).value[1]).registers
        raw = client.convert_from_registers(words, _type(tag), tag.word_order or "big")
        return _storage(tag).value(cast(float, raw))

    def _store(self, tag: RegisterTable, raw: float) -> None:
        """Both words of a long value go in one request, so that the device never acts on half of it."""
        words = self._client.convert_to_registers(raw, _type(tag), tag.word_order or "big")
        if len(words) == 1:
            self._ask(self._client.write_register, tag, words[0])
        else:
            self._ask(self._client.write_registers, tag, words)

    def read(self) -> Reading:
        values = dict.fromkeys((key for key in self._tags if key != "heartbeat"), math.nan)
        for key in values:
            try:
                values[key] = self._fetch(self._tags[key])
            except Refused:
                continue
        return Reading(**values)

    def write(self, value: float) -> None:
        self._store(self._written, self.storage.raw(value))

    def beat(self, count: int) -> None:
        if (tag := self._tags.get("heartbeat")) and tag.table == "coil":
            self._ask(self._client.write_coil, tag, bool(count % 2))
        elif tag:
            self._store(tag, count)

    def reconnect(self) -> None:
        self._client.close()  # the next request connects

    def close(self) -> None:
        self._client.close()
