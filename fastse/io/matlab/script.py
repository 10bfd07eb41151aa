"""Follows the statements of a MATLAB case file to the values it returns, without running anything.

An assignment that is not understood invalidates only its target, and whatever is later computed from that. So
an unusual cost table does no harm, while an unknown value in the network is always reported, with its line.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from fastse.io.matlab import arrays
from fastse.io.matlab.budget import Budget, OverBudgetError
from fastse.io.matlab.expressions import Evaluator, Struct, Value
from fastse.io.matlab.matpower_columns import INDEX_FUNCTIONS
from fastse.io.matlab.tokens import MatlabError, Token, statements

T = TypeVar("T")

_DEEPEST = 100
_OTHER_BLOCKS = ("for", "parfor", "while", "switch", "try")
_BLOCK_PARTS = ("case", "otherwise", "catch", "break", "continue")
_BLOCK_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch", "endfunction")
_HARMLESS_CALLS = ("assert", "clc", "close", "disp", "display", "format", "fprintf", "printf", "warning")
# These can change any variable, wherever in a statement they stand.
_EVALUATORS = ("assignin", "eval", "evalc", "evalin")


@dataclass
class _Block:
    line: int
    running: bool
    finished: bool  # no later branch can run
    doubt: MatlabError | None = None  # why it is not known whether, or how often, the block runs


class Outputs(dict[str, Value]):
    """What a function returns, in order."""


def read_script(source: str) -> Struct:
    """The outputs of the file's function, or all variables if it is a plain script."""
    # Division by zero gives Inf, as in MATLAB; a complex or undefined result is an error.
    with np.errstate(all="ignore", invalid="raise"):
        return _Script().read(statements(source))


class _Script:
    def __init__(self) -> None:
        self._variables: Struct = {}
        self._blocks: list[_Block] = []
        self._budget = Budget()

    def read(self, program: Iterator[list[Token]]) -> Struct:
        outputs: list[str] = []
        for count, tokens in enumerate(program):
            word = tokens[0].text
            if word == "function" and count == 0:
                outputs = [token.text for token in _split_assignment(tokens[1:])[0] if token.kind == "name"]
                self._variables["nargin"] = arrays.scalar(0.0)  # as loadcase calls it
            elif word == "function" or (word in _BLOCK_ENDS and not self._blocks):
                break
            elif not self._step(tokens):
                self._blocks.clear()
                break
        if self._blocks:
            raise MatlabError("this block has no 'end'", self._blocks[-1].line)
        if not outputs:
            return {name: value for name, value in self._variables.items() if name != "nargin"}
        return Outputs({name: self._variables[name] for name in outputs if name in self._variables})

    @property
    def _running(self) -> bool:
        return all(block.running for block in self._blocks)

    @property
    def _doubt(self) -> MatlabError | None:
        return next((block.doubt for block in self._blocks if block.doubt), None)

    def _step(self, tokens: list[Token]) -> bool:
        """Follow one statement; False if the function returns there."""
        word, line, rest = tokens[0].text, tokens[0].line, tokens[1:]
        if len(self._blocks) > _DEEPEST:
            raise MatlabError("blocks are nested too deeply", line)
        if word in _BLOCK_ENDS and self._blocks:
            self._blocks.pop()
        elif word == "if":
            self._blocks.append(_Block(line, running=False, finished=not self._running))
            return self._enter_branch(tokens)
        elif word in ("elseif", "else") and self._blocks:
            return self._enter_branch(tokens)
        elif word in _OTHER_BLOCKS:
            doubt = MatlabError(f"'{word}' is not supported", line)
            self._blocks.append(_Block(line, running=True, finished=True, doubt=doubt))
            self._invalidate_targets(tokens)
        elif word in _BLOCK_PARTS and self._blocks:
            self._invalidate_targets(tokens)
        elif self._running and word == "return" and not rest:
            if self._doubt:
                raise self._doubt
            return False
        elif self._running:
            self._execute(tokens)
        return True

    def _enter_branch(self, tokens: list[Token]) -> bool:
        block, rest = self._blocks[-1], tokens[1:]
        block.running = not block.finished
        if tokens[0].text == "else":
            block.finished = True
            return self._step(rest) if rest else True
        # Without a comma after the condition, a statement on the same line would be read as part of it.
        if any(token.text in ("=", "return") for token in rest):
            raise MatlabError("put a comma or a new line after the condition", tokens[0].line)
        # In a loop, a condition that is false now may be true on a later pass.
        if block.running and not self._doubt:
            condition = self._evaluate(rest, tokens[0].line, Evaluator.whole)
            if isinstance(condition, MatlabError):
                block.doubt = block.doubt or condition
            else:
                block.running = block.finished = bool(condition.size and condition.all())
        return True

    def _invalidate_targets(self, header: list[Token]) -> None:
        """Mark as unknown a loop's counter, and the target of any statement on the same line."""
        if self._running and self._doubt and any(token.text == "=" for token in header):
            last = max(position for position, token in enumerate(header) if token.text == "=")
            names = [token.text for token in header[1:last] if token.kind == "name"]
            self._variables |= dict.fromkeys(names, self._doubt)

    def _execute(self, tokens: list[Token]) -> None:
        word, line = tokens[0].text, tokens[0].line
        for token in tokens:
            if token.text in _EVALUATORS:
                raise MatlabError(f"'{token.text}' may change the data, and is not supported", token.line)
        target, source = _split_assignment(tokens)
        if target and word == "[":
            self._assign_several(target, source)
        elif target and tokens[0].kind == "name":
            self._assign(target, source)
        elif word == "define_constants":
            for function in ("idx_bus", "idx_brch", "idx_gen", "idx_cost"):
                for name, column in INDEX_FUNCTIONS[function].items():
                    self._store([name], arrays.scalar(float(column)))
        elif not self._is_harmless(tokens):
            raise MatlabError(f"{word[:20]!r} is not understood, and may change the data", line)

    def _is_harmless(self, tokens: list[Token]) -> bool:
        word = tokens[0].text
        shows_variable = word in self._variables and not _split_name(tokens)[1]
        is_guard = word == "error" and self._doubt is not None  # it may stop the file, but changes nothing
        clears_nothing = word == "clear" and set(self._variables) <= {"nargin"}
        return shows_variable or is_guard or clears_nothing or word in _HARMLESS_CALLS

    def _assign_several(self, target: list[Token], source: list[Token]) -> None:
        """`[PQ, PV, ...] = idx_bus` binds by position, whatever the names."""
        names = [token.text for token in target[1:-1] if token.text != ","]
        function = _bare_call(source)
        columns = INDEX_FUNCTIONS.get(function, {}).values()
        if len(names) <= len(columns) and all(name == "~" or name.isidentifier() for name in names):
            for name, column in zip(names, columns, strict=False):
                self._store([name], arrays.scalar(float(column)))
            return
        error = MatlabError("this assignment to several variables is not supported", target[0].line)
        for position, token in enumerate(target):
            if token.kind == "name" and target[position - 1].text in ("[", ","):
                self._store(_split_name(target[position:])[0], error)

    def _assign(self, target: list[Token], source: list[Token]) -> None:
        path, subscripts = _split_name(target)
        value = self._value(source, target[0].line)
        if subscripts and not isinstance(value, MatlabError):
            deleting = len(source) == 1 and source[0].table is not None and not source[0].table.size
            old = self._lookup(path)
            change = partial(_changed, old, None if deleting else value)
            value = (
                old if isinstance(old, MatlabError) else self._evaluate(subscripts, target[0].line, change)
            )
            if isinstance(value, np.ndarray):
                self._budget.charge(value, target[0].line)
        self._store(path, value)

    def _value(self, source: list[Token], line: int) -> Value:
        if _bare_call(source) == "struct":
            return {}
        if _bare_call(source) == "idx_dcline":
            return {name: arrays.scalar(float(n)) for name, n in INDEX_FUNCTIONS["idx_dcline"].items()}
        path, rest = _split_name(source)
        if path and not rest and isinstance(struct := self._lookup(path), dict):
            return struct
        return self._evaluate(source, line, Evaluator.whole)

    def _evaluate(self, tokens: list[Token], line: int, read: Callable[[Evaluator], T]) -> T | MatlabError:
        if not tokens:
            return MatlabError("the statement is incomplete", line)
        evaluator = Evaluator(tokens, self._variables, self._budget)
        try:
            return read(evaluator)
        except OverBudgetError:
            raise
        except MatlabError as error:
            return error
        except RecursionError:
            return MatlabError("brackets are nested too deeply", line)
        except (ValueError, ArithmeticError) as error:
            return MatlabError(str(error), evaluator.line)

    def _lookup(self, path: list[str]) -> Value | None:
        value: Value | None = self._variables
        for name in path:
            if isinstance(value, MatlabError):
                break
            value = value.get(name) if isinstance(value, dict) else None
        return value

    def _store(self, path: list[str], value: Value) -> None:
        """Structs are copied along the path, because two variables may share one."""
        struct = self._variables
        for name in path[:-1]:
            inner = struct.get(name)
            if isinstance(inner, MatlabError):
                return
            copy = dict(inner) if isinstance(inner, dict) else {}
            struct[name] = copy
            struct = copy
        struct[path[-1]] = self._doubt or value


def _changed(old: Value | None, new: Value | None, place: Evaluator) -> Value:
    """`old(place) = new`, where None for `new` is MATLAB's deleting `[]`."""
    if not isinstance(old, np.ndarray) or isinstance(new, dict | MatlabError):
        raise ValueError("only part of an existing matrix can be assigned to")
    subscripts = place.subscripts(old)
    place.finish()
    return arrays.delete(old, subscripts) if new is None else arrays.put(old, subscripts, new)


def _split_assignment(tokens: list[Token]) -> tuple[list[Token], list[Token]]:
    """The tokens on either side of `=`. The left is empty if there is no assignment."""
    position = next((position for position, token in enumerate(tokens) if token.text == "="), 0)
    return tokens[:position], tokens[position + 1 :]


def _split_name(tokens: list[Token]) -> tuple[list[str], list[Token]]:
    """`mpc.bus(1, 2)` gives the path ["mpc", "bus"] and the tokens after it."""
    if not tokens or tokens[0].kind != "name":
        return [], tokens
    end = 1
    while end + 1 < len(tokens) and tokens[end].text == "." and tokens[end + 1].kind == "name":
        end += 2
    return [token.text for token in tokens[:end:2]], tokens[end:]


def _bare_call(tokens: list[Token]) -> str:
    """The function's name, if the tokens call one without arguments."""
    return tokens[0].text if tokens and [token.text for token in tokens[1:]] in ([], ["(", ")"]) else ""
