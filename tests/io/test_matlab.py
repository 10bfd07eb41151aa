"""The MATLAB subset. Expected values follow the language's documented rules."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fastse.io.matlab.script import read_script
from fastse.io.matlab.tokens import MatlabError
from tests.io.helpers import MATPOWER, seeded

MATRIX = "m = [1 2 3; 4 5 6];\n"


def value_of(source):
    value = read_script(source)["x"]
    if isinstance(value, MatlabError):
        raise value
    return value


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-2^2", [[-4]]),
        ("2^-2", [[0.25]]),
        ("2^3^2", [[64]]),
        ("8/4/2 - 1 - 1", [[-1]]),
        ("1 + 2 * 3^2", [[19]]),
        ("~0 + 1", [[2]]),
        ("1 < 2 & 3 < 2 | 1", [[1]]),
        ("1e3 + 1d-1 + .5 + 2.", [[1002.6]]),
        ("1/0", [[np.inf]]),
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2, 3 +4]", [[-1, 3, 4]]),
        ("[pi (2) (1 -2)]", [[np.pi, 2, -1]]),
        ("[50/3\t135/sqrt(3)\n-Inf 2 % a ] and a '\n]", [[50 / 3, 135 / 3**0.5], [-np.inf, 2]]),
        ("[1 2 ... more ]\n 3]", [[1, 2, 3]]),
        ("[1, 2,\n3, 4;;]", [[1, 2], [3, 4]]),
        ("1:2+1", [[1, 2, 3]]),
        ("5:-2:0", [[5, 3, 1]]),
        ("2./[1 2].^2", [[2, 0.5]]),
        ("[m(1, :)' m(2, :)']", [[1, 4], [2, 5], [3, 6]]),
        ("m(end, end - 1)", [[5]]),
        ("m(:, [1 end])", [[1, 3], [4, 6]]),
        ("m(2:end)", [[4, 2, 5, 3, 6]]),
        ("m(m(:, 1) > 2, 2:3)", [[5, 6]]),
        ("m(m > 4)", [[5], [6]]),
        ("find(m(:, 2) == 5)", [[2]]),
        ("[m; zeros(1, size(m, 2))]", [[1, 2, 3], [4, 5, 6], [0, 0, 0]]),
    ],
)
def test_expression(expression, expected):
    assert_allclose(
        value_of(f"{MATRIX}x = {expression};").astype(float), np.array(expected, float), strict=True
    )


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = m; x(:, [1 3]) = x(:, [3 1]) * 2", [[6, 2, 2], [12, 5, 8]]),
        ("x = m; x(end + 1, :) = [7; 8; 9]", [[1, 2, 3], [4, 5, 6], [7, 8, 9]]),
        ("x = m; x(1, 5) = 9", [[1, 2, 3, 0, 9], [4, 5, 6, 0, 0]]),
        ("x = m; x(1, :) = []", [[4, 5, 6]]),
        ("x = m; y = x; y(1, 1) = 9", [[1, 2, 3], [4, 5, 6]]),
        ("a.v = 1; b = a; b.v = 2; x = [a.v b.v]", [[1, 2]]),
        ("x = 1;\n%{\nx = 2;\n  %{\n  %}\nx = 3;\n%}", [[1]]),
        ("x = 1; %{\nx = 2;", [[2]]),
        ("s = 'it''s % ; x = 5'; x = 1; t = \"x = [\";", [[1]]),
        ("names = {'a}'; 'b%' % }\n {1, 'c'}}; x = 1", [[1]]),
        ("x = 1; a = {m'}; x = 2; b = {m'};", [[2]]),
        ("if 0, x = 1; elseif 2 > 1, x = 2; else x = 3; end", [[2]]),
        ("x = 1; if 0\n if 1, x = 2; else, x = 3; end\n mystery;\n end", [[1]]),
        ("x = 1; if 0, for i = 1:2, x = x(end); end, else if 1, x = 4; end, end", [[4]]),
        ("x = 1; if 1, return; end\nx = 2", [[1]]),
        ("x = 1; for i = 1:3, other = i; end; disp(x); x", [[1]]),
        ("x = mystery(); x = 2", [[2]]),
        ("x = 1;\nfunction helper\nx = 2;", [[1]]),
        ("define_constants; c = idx_dcline; x = [PD BR_X VG c.LOSS1]", [[3, 4, 6, 17]]),
        ("[~, ~, x] = idx_bus()", [[3]]),
    ],
)
def test_statements(source, expected):
    assert_array_equal(value_of(MATRIX + source), np.array(expected, float), strict=True)


@pytest.mark.parametrize(
    ("source", "line", "cause"),
    [
        ("k = mystery(1);\nx = m(k, :);", 2, "'mystery' is neither"),
        ("x = m;\nx(1, 1) = rand;\nx(1, 2) = 0;", 3, "'rand' is neither"),
        ("x = m(3, 1)", 2, "index 3 is not one of 1 to 2"),
        ("x = m * m'", 2, "between matrices"),
        ("x = m; x(:, 1) = [1 2 3]", 2, "do not fit"),
        ("x = [1 2\n3 4\n5\n6 7]", 4, "this row has 1 values"),
        ("x = [1 2\n3 4\n", 2, "never closed"),
        ("x = sqrt(-1)", 2, "invalid value"),
        ("x = 2i", 2, "'i' is not understood"),
        ("x = 1:1e12", 2, "at most"),
        ("x = " + "(" * 500 + "1" + ")" * 500, 2, "nested too deeply"),
        ("x = 1;\nx += 1;", 3, "not understood"),
        ("x = 1;\n[x, y] = deal(2, 3);", 3, "several variables"),
        ("x = 1;\nfor i = 1:2\nx = x + 1;\nend", 3, "'for'"),
        ("x = 1;\nfor i = 1:2 x = 5; end", 3, "'for'"),
        ("x = 1; on = 0;\nwhile 1\nif on, x = 2; end\non = 1;\nend", 3, "'while'"),
        ("x = 1;\nif nargin, x = 2; end", 3, "'nargin'"),
        ("x = 1;\nif nargin, else, x = 2; end", 3, "'nargin'"),
        ("x = 1;\nif nargin, return; end\nx = 2;", 3, "'nargin'"),
        ("x = 1;\nif (1) x = 2; end", 3, "after the condition"),
        ("x = 1;\nif 0\nx = 2;", 3, "no 'end'"),
        ("x = 1;\nload other", 3, "'load'"),
        ("x = 1;\nother_script", 3, "'other_script'"),
        ("x = 1;\ntext = evalc('x = 2');", 3, "'evalc'"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_doubt_names_its_line(source, line, cause):
    with pytest.raises(MatlabError, match=f"line {line}: .*{re.escape(cause)}"):
        value_of(MATRIX + source)


@pytest.mark.parametrize("function", ["idx_bus", "idx_brch", "idx_gen", "idx_cost"])
def test_index_functions_match_matpower(function):
    source = (MATPOWER / "lib" / f"{function}.m").read_text()
    outputs = re.search(r"\[.*?\]", source, re.DOTALL)[0]
    expected = {name: int(number) for name, number in re.findall(r"^(\w+) *= *(\d+);", source, re.MULTILINE)}
    assert {name: value.item() for name, value in read_script(f"{outputs} = {function};").items()} == expected


sums = st.recursive(
    st.integers(1, 9).map(str),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", " - ", "*", "/7*", "+ -"]), inner).map("".join)
        | inner.map("({})".format)
        | inner.map("-({})^2".format)
    ),
    max_leaves=8,
)


@seeded
@given(sums)
def test_arithmetic_agrees_with_python(expression):
    assert value_of(f"x = {expression}").item() == pytest.approx(eval(expression.replace("^", "**")))


@seeded
@given(st.lists(st.tuples(*[st.floats(allow_nan=False)] * 3), min_size=1, max_size=4))
def test_fast_and_general_paths_read_floats_exactly(rows):
    body = ";\n".join("\t".join(map(repr, row)) for row in rows)
    assert_array_equal(value_of(f"x = [{body}]"), rows)
    assert_array_equal(value_of(f"x = [ ...\n{body}]"), rows)
