"""The MATLAB subset. Expected values follow MATLAB's documented rules, worked by hand."""

import math
import random
from pathlib import Path

import numpy as np
import pytest

from relaxopf.model.errors import InputError
from relaxopf.readers.matpower.interpreter import read_program, work_out
from relaxopf.readers.matpower.values import FUNCTIONS

A = "a = [1 2 3; 4 5 6];\n"


def variables(text, wanted=None):
    file = Path("case.m")
    return work_out(read_program(text, file), file, {"idx_bus": {"PQ": 1, "PD": 3}}, wanted).variables


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2]", [[-1]]),
        ("x = [1-2]", [[-1]]),
        ("x = [1- 2 +3]", [[-1, 3]]),
        ("x = [1 -2/4 (3 -1)]", [[1, -0.5, 2]]),
        ("b = 5; x = [b -b b - b b (1) b(1)]", [[5, -5, 0, 5, 1, 5]]),
        ("x = [1, 2,\n 3, 4,\n]", [[1, 2], [3, 4]]),
        ("x = [1 2 ... 9 9\n -3; 4 5...\n6]", [[1, 2, -3], [4, 5, 6]]),
        ("x = [ % it's [odd\n1 2 % 7;\n%3 4\n\n5 6;;]", [[1, 2], [5, 6]]),
        ("x = [1\n%{\n2\n %{\n3\n %}\n4\n%}\n5]", [[1], [5]]),
        ("%{ not a block\nx = 1", [[1]]),
        ("x = [Inf -Inf 50/3 12/sqrt(3)]", [[math.inf, -math.inf, 50 / 3, 12 / math.sqrt(3)]]),
        ("x = [.5 5. 1e3 1E-3 1.e+2 2d2 +4]", [[0.5, 5, 1000, 0.001, 100, 200, 4]]),
        ("x = [-2^2 2^-1 2^3^2 8/4/2 1+2*3 -2^-2]", [[-4, 0.5, 64, 1, 7, -0.25]]),
        ("x = 1./[2 4].^2", [[0.25, 0.0625]]),
        ("x = [1:3 10:-5:0 3:1]", [[1, 2, 3, 10, 5, 0]]),
        ("x = [[1 2]' [3 4]']", [[1, 3], [2, 4]]),
        ("x = [round(2.5) round(-0.5) tan(acos(0.8)) max([1 7 2]) min(3, 2)]", [[3, -1, 0.75, 7, 2]]),
        ("s = {'a%b', 'it''s'; \"c;\" 'd'}'; x = 1", [[1]]),
        (A + "x = a * [1; 0; 1]", [[4], [10]]),
        (A + "x = a(end, [1 end-1])", [[4, 5]]),
        (A + "x = [a(:)' a(3)]", [[1, 4, 2, 5, 3, 6, 2]]),
        (A + "x = a(a(:, 1) > 2 & ~isnan(a(:, 2)), :)", [[4, 5, 6]]),
        (A + "x = a(find(a(:, end) == 3), 2:end)", [[2, 3]]),
        (A + "x = a; x(:, [1 3]) = x(:, [3, 1]) / 2", [[1.5, 2, 0.5], [3, 5, 2]]),
        (A + "x = a; x(:, 2) = [8 9]; x(1, :) = []", [[4, 9, 6]]),
        (A + "x = a; x(x > 4) = 0", [[1, 2, 3], [4, 0, 0]]),
        (A + "[n, m] = size(a); x = [zeros(n, 1) ones(size(a, 1), 1) * m]", [[0, 3], [0, 3]]),
        ("x = []; x(end+1, :) = [1 2]; x(3, 1) = 7", [[1, 2], [0, 0], [7, 0]]),
        ("x(:, 1) = [1; 2]; x(:, 2) = 5", [[1, 5], [2, 5]]),
        ("x = (1 > 0) + (2 > 0)", [[2]]),
        ("s.a.b = 1; t = s; t.a.b = 2; x = [s.a.b t.a.b]", [[1, 2]]),
        ("for k = 1:3, x(k) = k^2; end", [[1, 4, 9]]),
        ("if 0\n x = 1\nelseif 1 || nothing\n x = 2\nelse\n x = 3\nend", [[2]]),
        ("function x = f(k)\nif nargin < 1, k = 4; end\nx = k;\nreturn\nx = 2;\nend", [[4]]),
        ("[~, COLUMN] = idx_bus; x = COLUMN", [[3]]),
        ("clc; clear all\ndefine_constants; x = PD; disp('read')", [[3]]),
    ],
)
def test_value(source, expected):
    np.testing.assert_allclose(variables(source)["x"], np.array(expected, float), rtol=1e-14, strict=True)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("a = scale_load(2, a);", "scale_load is not a variable"),
        ("eval('a = 1');", "eval is not a variable"),
        ("convert_units", "convert_units is not a variable"),
        ("[x, y] = [];", "several results can only come from size, idx_bus"),
        ("load other", "the command load is not understood"),
        ("a(:, PD) = 1;", "define_constants"),
        ("while 1, end", "while is not understood"),
        ("a(:, 1) /= 2;", "'=' is not understood"),
        ("x = a(2j);", "a complex number stands where a real one"),
        ("x = [1 2k];", "'k' is not understood"),
        ("x = [1.2.3 4];", "not understood"),
        ("x = acos(2);", "not a real number"),
        ("x = [1 2 3; 4 - 5 6; 7 8 9];", "2 values here, but 3"),
        ("x = [1\t2\t0,5\t0,25\t0\t0\t1];", "0,5 looks like a decimal comma"),
        ("x = [1 2\n3 4", "never closed"),
        ("x = 'text", "never closed"),
        ("%{\nx = 1", "never closed"),
        ("if 1\nx = 1", "no end"),
        ("x = a(3, 1);", "index 3 is not one of 1 to 2"),
        ("x = a(1.5);", "index 1.5"),
        ("a(:, 1) = [1 2 3];", "do not fit"),
        ("x = 1 / a;", r"write \./"),
        ("x = a + [1 2];", "do not agree"),
        ("x = zeros(1e6);", "more than 20,000,000"),
        ("a(1e6, 1e6) = 1;", "more than 20,000,000"),
        ("x = 1:Inf;", "no end"),
        ("x = zeros(2000); for k = 1:1e6, x; end", "computes too much"),
        pytest.param("x = " + "(" * 500 + "1" + ")" * 500, "nested too deeply", id="nested"),
        pytest.param("x = 1" + "+1" * 5000, "too long", id="long"),
    ],
)
def test_refused_with_its_line(source, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        variables(A + "% two\n" + source)
    assert str(refusal.value).startswith("case.m, line 3: ")


def test_lines_are_counted_through_continuations_and_block_comments():
    with pytest.raises(InputError, match="line 8: 1 values here"):
        variables("%{\n%}\nx = [1 ...\n 2\n3 4\n\n5 6\n7\n]")


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [1 + 2i, 1 +2j, 3e-1i]", [[1 + 2j, 1, 2j, 0.3j]]),
        ("x = [1+j*2 complex(3, 4) sqrt(-4)] / 2", [[0.5 + 1j, 1.5 + 2j, 1j]]),
        ("z = [1 2i]; x = [z' z.']", [[1, 1], [-2j, 2j]]),
        ("x = [1 2]; x(2) = x(2) + 3i; x(3) = abs(3 + 4i) + imag(x(2))", [[1, 2 + 3j, 8]]),
        ("i = 2; x = [3*i 3i]", [[6, 3j]]),
    ],
)
def test_complex_value(source, expected):
    np.testing.assert_allclose(variables(source)["x"], expected)


UNRELATED = [
    "dx = J \\ [1; 1]; y = J .\\ a;",
    "figure; plot(a(:, 1), 'r-'); hold on; grid on, warning off; format long g; axis([0 1 0 1])",
    "global g h\ntic; load_flow(a); t = toc;",
    "while err > 1e-6\n k = k + 1; if k > 9, break, end\n V(a(k, 1)) = conj(V(k));\nend",
    "for (k = 1:size(a, 1)) y(k) = solve(a); end\nparfor k = c{1}, continue; end",
    "switch mode\n case 'a'\n y = 1;\n case {2, 3}\n otherwise\n y = 2;\nend",
    "try\n [v, ~] = eig(a);\ncatch\n disp failed\nend",
    "f = @(x) x.^2'; c{2}.name = 'it''s'; s.(key)(2) = 1; y = a ';",
    "syms u v\nload('x.mat', 'u'); clear('u', 'v')",
    "if ~converged, return; end",
    "y = a; y(1) = unknown; clear y; data = load('x.mat'); save out.mat a -v7",
    "helper\nfunction helper\n a = 0;\nend\nfunction [a, b] = other(a)\n a(1) = 0;\nend",
    "for k = 1:1e9, y = y + k; end",
]


@pytest.mark.parametrize("other", UNRELATED)
@pytest.mark.parametrize("header", ["", "function main(k)\n"])
def test_what_cannot_change_the_wanted_matrix_is_passed_over(header, other):
    if header and "function" in other:
        other = other.replace("helper", "helper\nend", 1)
    data = "setup\nk = 2;\n" + A + "for n = 1:2, y = odd(n); a(n, 1) = k * a(n, 1); end\n"
    assert variables(header + data + other, ["a"])["a"].tolist() == [[2, 2, 3], [8, 5, 6]]


@pytest.mark.parametrize(
    "change",
    [
        "a(:, 1) = a(:, 1) \\ 2;",
        "a(1) += 1;",
        "a++;",
        "[a(1), b] = deal(1, 2);",
        "k = input('k'); a = a * k;",
        "while more, a(1) = 0; end",
        "if c{1} a = 0; end",
        "if unknown, return; end, a = 0;",
        "switch k, case 1, a = 0; end",
        "try a = 0; catch, end",
        "for k = 1:2, if k > 1, break; end, a(k) = 0; end",
        "k = 1; for n = 1:2, a(n) = k; k = odd(n); end",
        "for a = odd, end",
        "convert_units",
        "convert_units();",
        "load other.mat",
        "load('other.mat'); load = 1;",
        "load('other.mat', 'a*');",
        "load('other.mat', 'b', 'a');",
        "y = evalc('a = 0');",
        "run convert.m",
        "clearvars -except b",
        "global a; a = [1 2]; solve(1);",
        "helper(1)\nfunction helper(k)\n assignin('caller', 'a', k);\nend",
        "7 8 9",
    ],
)
def test_what_may_change_the_wanted_matrix_is_refused(change):
    with pytest.raises(InputError, match=r"case\.m, line 2: "):
        variables(A + change, ["a"])


def test_a_nested_function_shares_the_matrix_and_return_ends_the_script():
    with pytest.raises(InputError, match="line 3: inner is not"):
        variables(f"function main\n{A}inner(1)\nfunction inner(k)\na = k;\nend\nend", ["a"])
    assert variables("a = 1; return\na = 2; odd_script", ["a"])["a"] == 1


def random_expression(chance, depth):
    if not depth:
        return chance.choice(["a", "r", "e", "s", "1", "2", "0", "-1", "[]", "Inf", "NaN", "end", ":", "'t'"])
    shapes = [
        "[{} {}]",
        "[{}; {}]",
        "a({}, {})",
        "a({})",
        "r({})",
        "e({})",
        "({})'",
        "~{}",
        "({}:{})",
        "{{{}}}",
    ]
    shapes += [f"({{}} {operator} {{}})" for operator in ("+", "*", "/", "^", ".^", ">", "&", "||")]
    shapes += [chance.choice(list(FUNCTIONS)) + arguments for arguments in ("({})", "({}, {})") * 3]
    return chance.choice(shapes).format(*(random_expression(chance, chance.randrange(depth)) for _ in "12"))


@pytest.mark.filterwarnings("error")
def test_random_statements_give_only_values_or_clear_errors():
    chance, results = random.Random(0), 0
    statements = ["x = {}", "a({}) = {}", "e({}) = {}", "r({}) = {}", "a({}, {}) = {}", "x({}, {}) = {}"]
    statements += ["[x, y] = {}", "for k = {}, end", "if {}, end", "s.t({}) = {}"]
    for _ in range(3000):
        source = chance.choice(statements).format(
            *(random_expression(chance, n % 3) for n in chance.sample(range(6), 3))
        )
        try:
            found = variables(A + "r = 1:3; e = zeros(2, 0); s.t = 1;\n" + source)
        except InputError as error:
            assert error.place == "line 3"
        else:
            results += 1
            assert all(value.ndim == 2 for value in found.values() if isinstance(value, np.ndarray))
    assert results > 200
