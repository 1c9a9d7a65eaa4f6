"""The `[device]` and `[experiment]` tables of a problem file. docs/reference/devices.md explains each key."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from autotune.errors import InputError
from autotune.problem.schema import Moderate, Positive, PositiveSize, Table, Text, to_list

PASSWORD = "AUTOTUNE_PASSWORD"
_NO_PASSWORD = f"a password is never kept in a file; give device.user, and set {PASSWORD} in the environment"
_URL = re.compile(r"(opc\.tcp|modbus)://.+|tclab(:.*)?|simulated", re.IGNORECASE)

WordOrder = Literal["big", "little"]
_Unit = Annotated[int, Field(ge=0, le=255)]


class RegisterTable(Table):
    """A Modbus value. In engineering units it is `scale` times what is stored, plus `offset`."""

    address: Annotated[int, Field(ge=0, le=65535, alias="register")]
    type: Literal["int16", "uint16", "int32", "uint32", "float32", "float64"] | None = None
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    unit: _Unit | None = None
    word_order: WordOrder | None = None
    scale: PositiveSize = 1.0
    offset: Moderate = 0.0


def _tag(value: object) -> object:
    if isinstance(value, Mapping):
        return RegisterTable.read(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return RegisterTable.read({"register": value})
    if not str(value).strip() or not isinstance(value, str | bool):
        raise InputError('expected a tag such as "ns=2;s=TIC7.PV", or { register = 100, type = "float32" }')
    return value.strip() if isinstance(value, str) else value


Tag = Annotated[str | bool | RegisterTable, BeforeValidator(_tag)]


class ModeTable(Table):
    tag: Tag
    value: bool | int | float | str


def _mode(value: object) -> object:
    """A register's keys may stand beside `value`."""
    if not isinstance(value, Mapping) or "register" not in map(str.lower, value):
        return value
    own = {key: one for key, one in value.items() if key.lower() == "value"}
    return own | {"tag": {key: one for key, one in value.items() if key not in own}}


def _url(url: str) -> str:
    if "@" in url or "?" in url:
        raise InputError(_NO_PASSWORD)
    if not _URL.fullmatch(url.strip()):
        raise InputError('expected "opc.tcp://HOST:PORT", "modbus://HOST:PORT", "tclab:PORT" or "simulated"')
    return url.strip()


class DeviceTable(Table):
    url: Annotated[Text, AfterValidator(_url)] | None = None
    measurement: Tag | None = None
    output: Tag | None = None
    setpoint: Tag | None = None
    mode: Annotated[ModeTable, BeforeValidator(_mode)] | None = None
    heartbeat: Tag | None = None
    timeout: Annotated[Positive, Field(le=60)] = 2.0  # seconds
    resolution: PositiveSize | None = None
    unit: _Unit = 1
    word_order: WordOrder = "big"
    user: Text | None = None
    certificate: Text | None = None
    private_key: Text | None = None
    server_certificate: Text | None = None
    policy: Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"] = "Basic256Sha256"

    @model_validator(mode="before")
    @classmethod
    def _no_password(cls, data: Any) -> Any:
        if isinstance(data, Mapping) and any("pass" in str(key).lower() for key in data):
            raise InputError(_NO_PASSWORD)
        return data

    @property
    def scheme(self) -> str:
        return (self.url or "").partition(":")[0].lower()

    @property
    def tags(self) -> dict[str, str | bool | RegisterTable]:
        """Those that are given, by their keys."""
        given = {key: getattr(self, key) for key in ("measurement", "output", "setpoint", "heartbeat")}
        return {key: tag for key, tag in (given | {"mode": self.mode and self.mode.tag}).items() if tag}


class ExperimentTable(Table):
    kind: Literal["relay", "step", "prbs"] = "relay"
    sample_time: PositiveSize | None = None
    step: PositiveSize | None = None
    output_min: Moderate
    output_max: Moderate
    measurement_min: Moderate
    measurement_max: Moderate
    max_duration: PositiveSize
    levels: Annotated[list[Moderate], BeforeValidator(to_list), Field(max_length=25)] = Field(default=[])
    safe_output: Moderate | None = None
    max_lateness: PositiveSize | None = None

    @model_validator(mode="after")
    def _ordered(self) -> ExperimentTable:
        for name in ("output", "measurement"):
            if getattr(self, f"{name}_min") >= getattr(self, f"{name}_max"):
                raise InputError(f"{name}_min must be below {name}_max")
        if self.safe_output is not None and not self.output_min <= self.safe_output <= self.output_max:
            raise InputError("safe_output must lie from output_min to output_max")
        if outside := [x for x in self.levels if not self.measurement_min < x < self.measurement_max]:
            raise InputError(f"the level {outside[0]:g} is not between measurement_min and measurement_max")
        if len(set(self.levels)) < len(self.levels):
            raise InputError("a level is given twice")
        return self
