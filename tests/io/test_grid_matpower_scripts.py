"""Statements give what MATLAB's rules say, or are refused at their line."""

import random
from contextlib import suppress

import pytest

from jaxtopo.errors import InputError
from jaxtopo.io.grids import import_grid
from jaxtopo.io.grids.matpower import limits
from jaxtopo.io.grids.matpower.script import read_case
from tests.io.test_grid_matpower import STREET

START = "function s = f\nA = [1 2 3; 4 5 6]; r = [7 8 9]; s.x = 0;\n"
VALUES = {
    "k = 3, s.x = k;": [[3]],
    "s.x = 1; return\ns.x = 2;": [[1]],
    "s.x = 1;\nend\nfunction s = g(s)\ns.x = 2;\nend": [[1]],
    "s.x = 1;\nfunction s = g(s)\nfor i = 1:2, s.x(end) = i; end": [[1]],
    "function g\ns.x = 2;\nend\ns.x = 1;\nend": [[1]],
    "k = r'; s.x = 1; t = 'x';": [[1]],
    "k = r'; % don't; s.x = 1;": [[0]],
    "t = 'it''s; s.x = 1; %'; u = \"a'; s.x = 2\";": [[0]],
    "%{\n  %{\n%}\ns.x = 1;\n%}": [[0]],
    "%{ not a block\ns.x = 1;\n%}": [[1]],
    "s.x = [1 2\n%{\n3 4\n%}\n% 5 6\n7 8 % 9; 1\n];": [[1, 2], [7, 8]],
    "s.x = 1 + ... 5;\n 2;": [[3]],
    "x = 5; xs = 2; s.x = s.x + xs;": [[2]],
    "t = s; t.x(1) = 1; B = A; B(1) = 9; s.x = [s.x A(1)];": [[0, 1]],
    "s.x = 1; s = struct('y', 2); s.x(2) = s.y;": [[0, 2]],
    "s.x = [1 -2, 1 - 2, 1-2, 1 , - 2, r (2)];": [[1, -2, -1, -1, 1, -2, 7, 8, 9, 2]],
    "s.x = [r' r'];": [[7, 7], [8, 8], [9, 9]],
    "s.x = [-2^2, 2^3^2, 2^-1, 010, 1d1, 2.^r(1), 8/2/2];": [[-4, 64, 0.5, 10, 10, 128, 2]],
    "s.x = [A * r', A(:, 1) .* [2; 3]];": [[50, 2], [122, 12]],
    "s.x = [1:2+1, 5:-2:2, numel(0:0.1:0.3), 3:1];": [[1, 2, 3, 5, 3, 4]],
    "s.x = [A(3), A(end), A(end, 1), r([1; 2]), A(A > 4)'];": [[2, 6, 4, 7, 8, 5, 6]],
    "s.x = A(A(:, 1) == 4 & ~0, 2:end);": [[5, 6]],
    "A(end + 1, :) = r; A(1, :) = []; A(:, 2) = []; s.x = A;": [[4, 6], [7, 9]],
    "A(:, 1) = [8 9]; A(3, 4) = 1; s.x = A(:, [1 4]);": [[8, 0], [9, 0], [0, 1]],
    "s.x = []; s.x(end + 1, :) = r; s.x(end + 1, :) = 1; s.x = [s.x; r];": [[7, 8, 9], [1, 1, 1], [7, 8, 9]],
    "s.x = [size(A), size(A, 2), length(r'), find(r > 7), zeros(1, 2)];": [[2, 3, 3, 3, 2, 3, 0, 0]],
    "if r > 7, s.x = 1; elseif 1 || unknown, if 0, return, end, s.x = 2; else, s.x = 3; end": [[2]],
    "if 1\nreturn\nend\ns.x = 1;": [[0]],
    "[a, ~, c] = idx_bus; pi = 4; sqrt = r; s.x = [a c pi sqrt(1)];": [[1, 3, 4, 7]],
    "[~, ~, ~, ~, ~, ~, ~, ~, ~, ~, a, b] = idx_brch(); s.x = [a b];": [[11, 14]],
    "PD = 1; define_constants; s.x = PD;": [[3]],
}


@pytest.mark.parametrize("text", VALUES)
def test_statements_have_matlabs_values(text):
    assert read_case(START + text)["x"].tolist() == VALUES[text]


def test_outputs_count_by_their_place():
    case = read_case("function [a, b, c, d] = f\na = 1; b = 2; c = 3; d = 4; baseMVA = 5;")
    assert {name: value.item() for name, value in case.items()} == {
        "baseMVA": 1,
        "bus": 2,
        "gen": 3,
        "branch": 4,
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("for i = 1:2\ns.x = i;\nend", '"for" is more than arithmetic'),
        ("unused = evalc('s.x = 1');", '"evalc" is neither a variable nor a function'),
        ("eval('s.x = 1');", '"eval" is not an assignment'),
        ("load other", "'other' on line 3 is not understood"),
        ("s.x = sqrt(4);\nfunction y = sqrt(x)\ny = x;", '"sqrt" is a function or an argument of this file'),
        ("s.x = A(1, PD);", '"PD" has no value so far; put define_constants'),
        ("[a, b] = size(A);", "outputs that are not known"),
        ("s.x += 1;", "'=' on line 3 is not understood"),
        ("s.x = --r;", "'--' on line 3 is not understood"),
        ("s.('x') = 1;", "'\\(' on line 3 is not understood"),
        ("s(2).x = 1;", "it assigns to what is not a variable"),
        ("s.x = 2i;", "'i' on line 3 is not understood"),
        ("s.x = sqrt(-1);", "a number that is not real"),
        ("s.x = r / r;", "matrix algebra"),
        ("s.x = r * r;", "matrices of 1 by 3 and 1 by 3, which do not fit"),
        ("s.x = 'a' + 1;", "it computes with a text"),
        ("s.x = A(3, 1);", "an index is not a whole number from 1 to 2"),
        ("A(1, :) = [1 2];", "it puts 1 by 2 entries in the place of 1 by 3"),
        ("s.x = s.y;", 'there is no field "y"'),
        ("s.x = [1 ...\n% 2 ...\n3];", "a comment within a row"),
        ("s.x = [1 2\n3 4;\ns.y = 1;", '"\\[" is never closed'),
        ("%{\ns.x = 1;\n%{\n%}", '"%{" is never closed'),
        ("t = 'open;", "does not end on its line"),
        ("if 1\ns.x = 1;", 'this "if" has no "end"'),
        ("end\ns.x = 1;", "outside any function"),
        (f"s.x = {'(' * 2000}1{')' * 2000};", "nested too deeply"),
        ("s.x = 1:1e12;", "too large"),
        ("s.x = 1:Inf;", "too large"),
        ("s.x = zeros(1e5);", "too large"),
        ("A(1e6, 1e6) = 1;", "too large"),
        ("r(1e300) = 1;", "too large"),
        ("s.x = (1:1e5)' + (1:1e5);", "too large"),
        ("k = ones(1, 1e5); s.x = A(k, k);", "too large"),
        ("r = [r r];" * 40, "too large"),
        ("t = 'ab';" + "t = [t t];" * 40, "too large"),
        ("s.a = s; s.b = s;" * 20, "too large"),
    ],
    ids=lambda text: text[:30],
)
def test_the_rest_is_refused_at_its_line(text, message):
    line = 4 if message.startswith(("a comment", "outside")) else 3
    with pytest.raises(InputError, match=f"line {line}: .*{message}"):
        read_case(START + text)


def test_long_files_are_refused(write, monkeypatch):
    monkeypatch.setattr("jaxtopo.io.grids.matpower.tokens.MAX_PARTS", 1000)
    assert read_case("x = [" + "1 2;\n" * 5000 + "];")["x"].shape == (5000, 2)
    with pytest.raises(InputError, match="more than 1,000 words and signs"):
        read_case("x = 1;" * 300)
    with (path := write("", "case.m")).open("wb") as file:
        file.truncate(limits.MAX_BYTES + 1)
    with pytest.raises(InputError, match=r"case\.m: the case is too large, with more than .* bytes"):
        import_grid(path)


def damaged_text(rng):
    """The street and some more statements, with a few pieces put in, or over what was there."""
    text = STREET + "A = mpc.bus(1:2, 1:3); r = A(1, :); s = mpc;\n" + rng.choice([*VALUES])
    pieces = [*"[](){}'\";,:.~=+-*/^&%\n \0é", "...", "end", "if ", "else", "function ", "\n%{\n", "\n%}\n"]
    pieces += ["mpc", "mpc.bus", "NaN", "Inf", "1e308", "0", "-1", "[]", "{}", "''", "true", "(:)", "struct"]
    for _ in range(rng.randint(1, 3)):
        at = len(text) - int(len(text) * rng.random() ** 3)
        text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 1, 1, 3]) :]
    return text


def test_any_text_gives_a_grid_or_an_input_error(write):
    rng, read, runs = random.Random(0), 0, 400
    for _ in range(runs):
        with suppress(InputError):
            read += import_grid(write(damaged_text(rng), "case.m")).grid.n_buses > 1
    assert 0 < read < runs
