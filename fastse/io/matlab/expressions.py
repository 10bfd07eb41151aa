"""Evaluates one MATLAB expression by recursive descent."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

from fastse.io.matlab import arrays
from fastse.io.matlab.arrays import Matrix, Subscript
from fastse.io.matlab.budget import Budget
from fastse.io.matlab.tokens import MatlabError, Token

# A value that could not be worked out is held as its error, which is raised only if the value is needed.
Value: TypeAlias = "Matrix | Struct | MatlabError"
Struct: TypeAlias = dict[str, Value]

# Binary operators, loosest first. Signs bind tighter than all of these, and powers tighter still.
_LEVELS = (
    ("||",),
    ("&&",),
    ("|",),
    ("&",),
    ("==", "~=", "!=", "<", "<=", ">", ">="),
    (":",),
    ("+", "-"),
    ("*", "/", ".*", "./"),
)


class Evaluator:
    """A cursor over tokens. Each method consumes one construct and returns its value."""

    def __init__(self, tokens: list[Token], variables: Struct, budget: Budget) -> None:
        self._tokens, self._variables, self._budget = tokens, variables, budget
        self._position = 0
        self._ends: list[int] = []  # what `end` stands for in each enclosing subscript

    @property
    def line(self) -> int:
        return self._tokens[max(self._position - 1, 0)].line

    def whole(self) -> Matrix:
        value = self._expression()
        self.finish()
        return value

    def finish(self) -> None:
        if self._peek():
            raise self._unexpected()

    def subscripts(self, matrix: Matrix) -> list[Subscript]:
        self._expect("(")
        lengths = matrix.shape if self._comma_before_closing() else (matrix.size,)
        subscripts: list[Subscript] = []
        for length in lengths:
            if subscripts:
                self._expect(",")
            self._ends.append(length)
            subscripts.append(None if self._accept(":") else self._expression())
            self._ends.pop()
        self._expect(")")
        return subscripts

    def _expression(self, level: int = 0) -> Matrix:
        if level == len(_LEVELS):
            return self._signed(self._power)
        value = self._expression(level + 1)
        while operator := self._accept(*_LEVELS[level]):
            right = self._expression(level + 1)
            if operator != ":":
                value = arrays.combine(operator, value, right)
            elif self._accept(":"):
                value = arrays.span(value, right, self._expression(level + 1))
            else:
                value = arrays.span(value, arrays.scalar(1), right)
            self._budget.charge(value, self.line)
        return value

    def _signed(self, operand: Callable[[], Matrix]) -> Matrix:
        sign = self._accept("+", "-", "~", "!")
        if not sign:
            return operand()
        value = self._signed(operand).astype(float)
        return self._budget.charge(value if sign == "+" else -value if sign == "-" else value == 0, self.line)

    def _power(self) -> Matrix:
        """Powers group from the left, and an exponent may carry a sign: 2^3^2 is 64, -2^-2 is -0.25."""
        value = self._budget.charge(self._operand(), self.line)
        while operator := self._accept("^", ".^", "'", ".'"):
            transposed = operator.endswith("'")
            value = value.T if transposed else arrays.combine(operator, value, self._signed(self._operand))
            self._budget.charge(value, self.line)
        return value

    def _operand(self) -> Matrix:
        if self._accept("("):
            value = self._expression()
            self._expect(")")
            return value
        if self._accept("["):
            return self._matrix()
        if not self._peek() or self._tokens[self._position].kind not in ("table", "number", "name"):
            raise self._unexpected()
        token = self._tokens[self._position]
        self._position += 1
        if token.table is not None:
            return token.table
        if token.kind == "number":
            return arrays.scalar(float(token.text.lower().replace("d", "e")))
        return self._named(token.text)

    def _matrix(self) -> Matrix:
        rows: list[Matrix] = []
        while not self._accept("]"):
            elements = []
            while self._peek() not in (";", "]"):
                elements.append(self._expression())
                if self._peek() not in (";", "]"):
                    self._expect(",")
            row = self._budget.charge(arrays.join(elements, axis=1), self.line)
            if row.size:
                if rows and row.shape[1] != rows[0].shape[1]:
                    raise ValueError(f"this row has {row.shape[1]} values, the first has {rows[0].shape[1]}")
                rows.append(row)
            self._accept(";")
        return arrays.join(rows, axis=0)

    def _named(self, name: str) -> Matrix:
        if name == "end" and self._ends:
            return arrays.scalar(float(self._ends[-1]))
        if name in self._variables:
            return self._variable(name)
        if name in arrays.CONSTANTS:
            return arrays.scalar(arrays.CONSTANTS[name])
        if name not in arrays.FUNCTIONS:
            raise ValueError(f"'{name}' is neither a variable nor a supported function")
        self._expect("(")
        arguments = [self._expression()]
        while self._accept(","):
            arguments.append(self._expression())
        self._expect(")")
        try:
            return arrays.FUNCTIONS[name](*arguments)
        except TypeError:
            raise ValueError(f"'{name}' with {len(arguments)} arguments is not supported") from None

    def _variable(self, name: str) -> Matrix:
        value = self._variables[name]
        while isinstance(value, dict):
            if not self._accept("."):
                raise ValueError(f"'{name}' is a struct, where numbers are needed")
            field = self._peek()
            if field not in value:
                raise ValueError(f"'{name}' has no field '{field}'")
            self._accept(field)
            name, value = field, value[field]
        if isinstance(value, MatlabError):
            raise MatlabError(value.cause, value.line)
        return arrays.take(value, self.subscripts(value)) if self._peek() == "(" else value

    def _comma_before_closing(self) -> bool:
        depth = 0
        for position in range(self._position, len(self._tokens)):
            text = self._tokens[position].text
            depth += (text in ("(", "[")) - (text in (")", "]"))
            if depth < 0 or (depth == 0 and text == ","):
                return depth == 0
        return False

    def _peek(self) -> str:
        return self._tokens[self._position].text if self._position < len(self._tokens) else ""

    def _accept(self, *texts: str) -> str:
        text = self._peek()
        if text not in texts:
            return ""
        self._position += 1
        return text

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise self._unexpected()

    def _unexpected(self) -> MatlabError:
        if not self._peek():
            return MatlabError("the statement is incomplete", self.line)
        token = self._tokens[self._position]
        return MatlabError(f"{token.text[:20]!r} is not understood here", token.line)
