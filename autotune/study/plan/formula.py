"""Formulas such as `lambda = a * settling_time + b * T`. Reading one never runs code."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from autotune.errors import InputError, located

MAX_LENGTH = 300

_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt, "abs": np.abs}
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_NAME = re.compile(r"(?<![\w.])(?:(?:mean|nominal)\(\w+\)|[^\W\d][\w.]*)")
_ALLOWED = f"use numbers, names, + - * / ^, brackets and {', '.join(_FUNCTIONS)}; write * for each product"


class Formula:
    """`target` is the name on the left, and `names` are those on the right."""

    def __init__(self, text: str) -> None:
        with located(f"formula {text[:60]!r}"):
            if len(text) > MAX_LENGTH:
                raise InputError(f"it is longer than the limit of {MAX_LENGTH} characters")
            self.target, _, self._right = (part.strip() for part in text.replace("−", "-").partition("="))
            if not _NAME.fullmatch(self.target) or not self._right:
                raise InputError('write a name, = and an expression, as in "lambda = a * settling_time + b"')
            self.names = [
                name for name in dict.fromkeys(_NAME.findall(self._right)) if name not in _FUNCTIONS
            ]
            # Python's grammar would stop at `lambda` and at dotted keys, so names are numbered first.
            source = self._replaced({name: f"x{k}" for k, name in enumerate(self.names)})
            try:
                with warnings.catch_warnings(action="ignore"):
                    self._tree = ast.parse(source.replace("^", "**"), mode="eval").body
                self(dict.fromkeys(self.names, 1.0))
            except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
                raise InputError(_ALLOWED) from None

    def _replaced(self, words: Mapping[str, str]) -> str:
        return _NAME.sub(lambda match: words.get(match[0], match[0]), self._right)

    def text(self, coefficients: Mapping[str, float]) -> str:
        """The formula with these numbers in place of their names."""
        numbers = {name: f"{x:.5g}" if x >= 0 else f"({x:.5g})" for name, x in coefficients.items()}
        right = re.sub(r"\+ *\(-([\d.e+-]+)\)(?! *(\^|\*\*))", r"- \1", self._replaced(numbers))
        return f"{self.target} = {right}"

    def __call__(self, values: Mapping[str, Any]) -> Any:
        named = {f"x{k}": values[name] for k, name in enumerate(self.names)}

        def value(node: ast.expr) -> Any:
            match node:
                case ast.Constant(value=int() | float() as number):
                    return float(number)
                case ast.Name(id=name) if name in named:
                    return named[name]
                case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](value(operand))
                case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                    return _OPERATORS[type(op)](value(left), value(right))
                case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                    return _FUNCTIONS[name](value(argument))
            raise InputError(_ALLOWED)

        with np.errstate(all="ignore"):
            return value(self._tree)
