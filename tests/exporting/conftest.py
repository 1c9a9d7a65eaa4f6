"""Exported Python and compiled C behind one interface."""

import ctypes
import shutil
import subprocess

import numpy as np
import pytest

from autotune import export
from tests.support import STRICT_C


class Compiled:
    """The exported C behind the interface of the exported Python class."""

    def __init__(self, code, folder, r, y, u):
        if not shutil.which("cc"):
            pytest.skip("no C compiler")
        source = folder / "controller.c"
        source.write_text(code.text + "const int size = sizeof(controller_state);\n", encoding="utf-8")
        subprocess.run([*STRICT_C, "-shared", "-fPIC", source, "-o", folder / "controller.so"], check=True)
        self.library = ctypes.CDLL(str(folder / "controller.so"))
        # Memory full of NaN shows anything that init leaves unset.
        self.state = np.full(ctypes.c_int.in_dll(self.library, "size").value // 8 + 1, np.nan)
        self.inputs = len(u)
        assert self.call("init", r, y, u) == 0

    def call(self, name, *signals):
        arrays = [self.state, *(np.asarray(signal, dtype=float) for signal in signals)]
        return getattr(self.library, f"controller_{name}")(*(a.ctypes for a in arrays))

    def start(self, r, y, u):
        assert self.call("start", r, y, u) == 0

    def step(self, r, y):
        u = np.zeros(self.inputs)
        self.fault = bool(self.call("step", np.array(r, dtype=float), np.array(y, dtype=float), u))
        return list(u)


@pytest.fixture(params=["python", "c"])
def build(request, tmp_path):
    def make(problem, controller, r, y, u, **options):
        code = export(problem, controller, to=request.param, **options)
        if request.param == "c":
            return Compiled(code, tmp_path, r, y, u)
        names = {}
        exec(code.text, names)
        return names["Controller"](r, y, u)

    return make
