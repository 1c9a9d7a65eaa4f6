"""Real OPC UA and Modbus servers on 127.0.0.1, with a plant behind them that runs in real time."""

import asyncio
import math
import socket
import struct
import time

import numpy as np
from asyncua import Server, ua
from asyncua.sync import ThreadLoop
from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from tests.live.rigs import LEVEL, START

GAIN, LAG, DELAY = -0.8, 0.25, 0.08  # in seconds
G = f"{GAIN}*exp(-{DELAY}*s)/({LAG}*s + 1)"


class Loop:
    """The measurement is the exact response to the writes so far. `shown` replaces it."""

    def __init__(self):
        self.output, self.mode, self.shown, self.stall, self.refusing = START, 0, None, 0.0, False
        self.writes, self.beats, self.steps, self.random = [], [], [], np.random.default_rng(0)

    def move(self, value):
        self.steps.append((time.monotonic(), value - self.output))
        self.output = value

    def write(self, value):
        self.writes.append(value)
        self.move(value)

    def measurement(self):
        stall, self.stall = self.stall, 0.0
        time.sleep(stall)
        now = time.monotonic() - DELAY
        response = sum(size * -math.expm1(min(then - now, 0) / LAG) for then, size in self.steps)
        return LEVEL + GAIN * response + 0.03 * self.random.normal() if self.shown is None else self.shown


class Served:
    """It can stop, and start again on the same port."""

    def __init__(self, **options):
        self.loop, self.options, self.running, self.thread = Loop(), options, False, ThreadLoop()
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            self.port = free.getsockname()[1]

    def __enter__(self):
        self.thread.start()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self.thread.stop()

    def start(self):
        self.thread.post(self._start())
        self.running = True

    def stop(self):
        if self.running:
            self.running = False
            self.thread.post(self._stop())


class OpcUa(Served):
    """The output is a Float unless `kind` says otherwise, and a write of any other type is refused."""

    server = None

    @property
    def device(self):
        tags = {key: f"ns=2;s={key}" for key in ("measurement", "output", "heartbeat")}
        return {"url": f"opc.tcp://127.0.0.1:{self.port}", "mode": {"tag": "ns=2;s=mode", "value": 0}, **tags}

    async def _variable(self, name, kind, read, write=None):
        def current(*_):
            value = read()
            status = ua.StatusCodes.BadSensorFailure if value != value else ua.StatusCodes.Good
            return ua.DataValue(ua.Variant(value, kind), ua.StatusCode(status))

        node = await self.server.nodes.objects.add_variable(ua.NodeId(name, 2), name, read(), kind)
        self.server.set_attribute_value_callback(node.nodeid, current)
        if write:
            await node.set_writable()
            self.writers[node.nodeid] = kind, write

    async def _write(self, params, user=None):
        statuses = []
        for item in params.NodesToWrite:
            (kind, write), given = self.writers[item.NodeId], item.Value
            if self.loop.refusing or given.Value.VariantType != kind or given.SourceTimestamp:
                statuses.append(ua.StatusCode(ua.StatusCodes.BadWriteNotSupported))
            else:
                write(given.Value.Value)
                statuses.append(ua.StatusCode())
        return statuses

    async def _build(self):
        loop, self.writers, kinds = self.loop, {}, ua.VariantType
        self.server = server = Server(user_manager=self.options.get("users"))
        await server.init()
        server.set_endpoint(self.device["url"])
        await server.register_namespace("rig")
        server.set_security_policy([self.options.get("policy", ua.SecurityPolicyType.NoSecurity)])
        if files := self.options.get("files"):
            await server.load_certificate(files[0])
            await server.load_private_key(files[1])
        kind = kinds[self.options.get("kind", "Float")]
        number = float if kind.name in ("Float", "Double") else round
        await self._variable("measurement", kinds.Double, loop.measurement)
        await self._variable("output", kind, lambda: number(loop.output), loop.write)
        await self._variable("mode", kinds.Int16, lambda: loop.mode)
        await self._variable("heartbeat", kinds.UInt16, lambda: 0, loop.beats.append)
        await self._variable("label", kinds.String, lambda: "TIC7")
        ordinary = server.iserver.attribute_service.write

        async def write(params, user=None):
            ours = all(item.NodeId in self.writers for item in params.NodesToWrite)
            return await (self._write if ours else ordinary)(params, user)

        server.iserver.attribute_service.write = write
        await server.start()

    async def _start(self):
        await (self.server.bserver.start() if self.server else self._build())

    async def _stop(self):
        await self.server.bserver.stop()


class Modbus(Served):
    """A float with its low word first at 0, the output in tenths at 2, the mode at 3 and a heartbeat at 4."""

    @property
    def device(self):
        return {
            "url": f"modbus://127.0.0.1:{self.port}",
            "unit": 7,
            "measurement": {"register": 0, "type": "float32", "word_order": "little", "table": "input"},
            "output": {"register": 2, "type": "int16", "scale": 0.1},
            "mode": {"tag": 3, "value": 0},
            "heartbeat": 4,
        }

    async def _access(self, function, first, address, count, registers, written):
        loop = self.loop
        if written and loop.refusing:
            return ExcCodes.ILLEGAL_ADDRESS
        if written:
            loop.write(written[0] / 10) if address == 2 else loop.beats.append(written[0])
        elif address == 0:
            registers[1], registers[0] = struct.unpack(">HH", struct.pack(">f", loop.measurement()))
        else:
            registers[2:4] = round(10 * loop.output), loop.mode
        return None

    async def _start(self):
        data = SimData(0, count=5, values=0, datatype=DataType.REGISTERS)
        self.server = ModbusTcpServer(
            SimDevice(7, [data], action=self._access), address=("127.0.0.1", self.port)
        )
        await self.server.serve_forever(background=True)

    async def _stop(self):
        await self.server.shutdown()
        await asyncio.sleep(0)
