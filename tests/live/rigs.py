"""Plants that are stepped by SciPy alone, as devices for a test."""

from collections import deque

import numpy as np
from scipy import signal

FINE = 10  # steps of the simulation in a sample
START, LEVEL = 40.0, 70.0  # the output and the measurement at rest


class Process:
    """num/den behind a dead time. `noise` has the colour of one pole, and `drift` is per unit of time."""

    def __init__(self, num, den, delay, sample, noise=0.0, colour=0.0, drift=0.0, quantum=0.0, seed=0):
        self.A, B, C, *_ = signal.cont2discrete(signal.tf2ss(num, den), sample / FINE)
        self.B, self.C, self.x = B[:, 0], C[0], np.zeros(len(B))
        self.line = deque([0.0] * round(delay / sample * FINE))
        self.sample, self.noise, self.colour, self.drift, self.quantum = sample, noise, colour, drift, quantum
        self.random, self.time, self.load = np.random.default_rng(seed), 0.0, 0.0
        self.error = noise * self.random.normal()

    def step(self, u):
        for _ in range(FINE):
            self.line.append(u - START + self.load)
            self.x = self.A @ self.x + self.B * self.line.popleft()
        self.time += self.sample
        fresh = self.noise * np.sqrt(1 - self.colour**2) * self.random.normal()
        self.error = self.colour * self.error + fresh

    @property
    def measurement(self):
        y = float(LEVEL + self.C @ self.x + self.drift * self.time + self.error)
        return round(y / self.quantum) * self.quantum if self.quantum else y


class Manual:
    """A loop in manual. It keeps every write, and every measurement that it gave."""

    def __init__(self, process):
        self.process, self.output, self.mode, self.writes, self.given = process, START, 0, [], []

    def read(self):
        self.given.append(self.process.measurement)
        return {"measurement": self.given[-1], "output": self.output, "mode": self.mode}

    def write(self, value):
        self.writes.append(value)
        self.output = value

    def advance(self, time):
        self.process.step(self.output)


class Automatic(Manual):
    """A loop under a PI, whose set point is written."""

    def __init__(self, process, Kc, Ti):
        super().__init__(process)
        self.Kc, self.Ti, self.setpoint, self.integral = Kc, Ti, LEVEL, START

    def read(self):
        return super().read() | {"setpoint": self.setpoint}

    def write(self, value):
        self.writes.append(value)
        self.setpoint = value

    def advance(self, time):
        error = self.setpoint - self.process.measurement
        self.integral += self.Kc * error * time / self.Ti
        self.output = self.integral + self.Kc * error
        self.process.step(self.output)


def options(sample, room, duration, **others):
    """An [experiment] table, with trips at `room` to either side of the level."""
    trips = {"measurement_min": LEVEL - room, "measurement_max": LEVEL + room}
    limits = {"step": 10, "output_min": 0, "output_max": 100, **trips}
    return {"sample_time": sample, "max_duration": duration, **limits, **others}
