"""A loop behind an OPC UA server, through asyncua."""

from __future__ import annotations

import asyncio
import math
import os
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

from asyncua import Client, Node, ua
from asyncua.crypto import security_policies, uacrypto
from asyncua.sync import ThreadLoop
from cryptography import x509

from autotune.errors import InputError, located
from autotune.live.devices.base import Device, Reading, Storage
from autotune.live.endings import Refused
from autotune.problem.experiment import PASSWORD, DeviceTable

_T = TypeVar("_T")
_KEY_PASSWORD = "AUTOTUNE_KEY_PASSWORD"
_FILES = ("certificate", "private_key", "server_certificate")
_KINDS = {"Float": "float32", "Double": "float64", "SByte": "int8", "Byte": "uint8"}
_KINDS |= {f"{kind}{bits}": f"{kind.lower()}{bits}" for kind in ("Int", "UInt") for bits in (16, 32, 64)}
_SESSION = 60_000  # ms, for which a server keeps the session of a client that has gone


def _credentials(table: DeviceTable, folder: Path) -> dict[str, Path]:
    """The files of an encrypted connection. A password goes only over one, and only to a known server."""
    files = {key: folder / Path(name).expanduser() for key in _FILES if (name := getattr(table, key))}
    needed = _FILES if table.user else _FILES[:2] if files or "policy" in table.model_fields_set else ()
    if missing := [key for key in needed if key not in files]:
        why = "a password is sent only encrypted, and only to a known server" if table.user else "encryption"
        raise InputError(f"{why}{', so it' if table.user else ''} needs {' and '.join(missing)} too")
    if absent := [key for key, path in files.items() if not path.is_file()]:
        raise InputError(f"{absent[0]}: there is no file {files[absent[0]]}")
    if table.user and PASSWORD not in os.environ:
        raise InputError(f"user: set the password as {PASSWORD} in the environment")
    return files


def _good(value: ua.DataValue) -> Any:
    """None unless its status is good. An uncertain value is often the last one that was known."""
    return value.Value.Value if value.Value and (not value.StatusCode or value.StatusCode.is_good()) else None


class OpcUa(Device):
    """The client runs in a thread of its own, where it renews its channel between samples."""

    def __init__(self, table: DeviceTable, folder: Path) -> None:
        self._table, self._files = table, _credentials(table, folder)
        self._written = "setpoint" if table.setpoint else "output"
        self._ids, self._types = dict[str, ua.NodeId](), dict[str, ua.VariantType]()
        for key, tag in table.tags.items():
            try:
                self._ids[key] = ua.NodeId.from_string(tag)
            except (ua.UaError, AttributeError):
                raise InputError(f'{key}: expected the id of a node, such as "ns=2;s=TIC7.PV"') from None
        self._client: Client | None = None
        self._loop = ThreadLoop(None)
        self._loop.daemon = True
        self._loop.start()
        try:
            self.reconnect()
            for key in self._ids:
                with located(key):
                    self._types[key] = self._run(self._inspect(key))
        except BaseException:
            self.close()
            raise
        self.storage = Storage(_KINDS[self._types[self._written].name])

    def _run(self, job: Coroutine[Any, Any, _T], requests: int = 1) -> _T:
        try:
            return cast(_T, self._loop.post(asyncio.wait_for(job, requests * self._table.timeout)))
        except InputError:
            raise
        except (OSError, ValueError, ua.UaError) as error:
            raise ConnectionError(f"{self._table.url}: {str(error) or 'no answer in time'}") from None

    async def _connect(self) -> None:
        table, files = self._table, self._files
        # Each sample shows whether the server is alive, and the library's own probe allows only its interval.
        self._client = client = Client(str(table.url), table.timeout, watchdog_intervall=_SESSION / 1000)
        client.name = client.description = "autotune"
        client.session_timeout = _SESSION
        if files:
            try:
                own = await uacrypto.load_certificate(files["certificate"])
                names = own.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
                client.application_uri = names.get_values_for_type(x509.UniformResourceIdentifier)[0]
                await client.set_security(
                    getattr(security_policies, f"SecurityPolicy{table.policy}"),
                    files["certificate"],
                    files["private_key"],
                    os.environ.get(_KEY_PASSWORD),
                    str(files["server_certificate"]) if "server_certificate" in files else None,
                    ua.MessageSecurityMode.SignAndEncrypt,
                )
            except (ValueError, TypeError, IndexError, x509.ExtensionNotFound) as error:
                raise InputError(
                    "the certificates or the key cannot be used. Each must be a .pem or .der file, your "
                    f"certificate must name a URI, and a locked key needs {_KEY_PASSWORD} ({error})"
                ) from None
        if table.user:
            client.set_user(table.user)
            client.set_password(os.environ[PASSWORD])
        await client.connect()

    def _node(self, key: str) -> Node:
        assert self._client
        return self._client.get_node(self._ids[key])

    async def _inspect(self, key: str) -> ua.VariantType:
        """The node's own type, which is the only one that a server takes in a write."""
        names = ua.AttributeIds
        level, own, value = await self._node(key).read_attributes(
            [names.AccessLevel, names.UserAccessLevel, names.Value]
        )
        tag = self._table.tags[key]
        if _good(level) is None:
            raise InputError(f"the server has no variable {tag!r}")
        if key in ("heartbeat", self._written) and not _good(level) & (_good(own) or 0) & 2:
            raise InputError(f"{tag!r} cannot be written; the server lets this user only read it")
        kind = value.Value.VariantType if value.Value and value.Value.Value is not None else None
        kind = kind or await self._node(key).read_data_type_as_variant_type()
        allowed = key == "mode" or kind.name in _KINDS or (key, kind.name) == ("heartbeat", "Boolean")
        if not allowed or isinstance(_good(value), list):
            raise InputError(f"{tag!r} is not one number, but holds {kind.name}")
        return kind

    def read(self) -> Reading:
        assert self._client
        keys = [key for key in self._ids if key != "heartbeat"]
        found = map(_good, self._run(self._client.read_attributes([self._node(key) for key in keys])))
        values = {key: math.nan if value is None else value for key, value in zip(keys, found, strict=True)}
        mode = values.pop("mode", None)
        return Reading(**{key: float(x) for key, x in values.items()}, mode=getattr(mode, "Text", mode))

    async def _store(self, key: str, raw: float) -> None:
        """With no time stamp, since many servers refuse a value that has one."""
        item = ua.WriteValue(self._ids[key], ua.AttributeIds.Value)
        item.Value = ua.DataValue(ua.Variant(raw, self._types[key]))
        (status,) = await self._node(key).write_params(ua.WriteParameters([item]))
        if not status.is_good():
            raise Refused(f"{self._table.tags[key]!r} answers {status.name}")

    def write(self, value: float) -> None:
        self._run(self._store(self._written, self.storage.raw(value)))

    def beat(self, count: int) -> None:
        if kind := self._types.get("heartbeat"):
            own = {"Boolean": bool(count % 2), "SByte": count % 128, "Byte": count % 256}
            self._run(self._store("heartbeat", own.get(kind.name, count)))

    def _disconnect(self) -> None:
        if self._client:
            with suppress(ConnectionError):
                self._run(self._client.disconnect())
            self._run(self._drop(self._client))

    @staticmethod
    async def _drop(client: Client) -> None:
        client.disconnect_socket()

    def reconnect(self) -> None:
        self._disconnect()
        self._run(self._connect(), requests=5)

    def close(self) -> None:
        self._disconnect()
        self._loop.stop()
