"""Thousands separators and brackets are read where they can mean nothing else."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import blockmvn as bm


def opened(text, **how):
    Path("t.csv").write_text(text, "utf-8")
    return bm.open("t.csv", **how)


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=6, max_size=6),
    st.sampled_from([(",", "."), (".", ","), (" ", ","), ("\u202f", ","), ("'", "."), ("’", ".")]),
    st.sampled_from(",;\t"),
    st.booleans(),
)
def test_any_locale_gives_the_numbers(cents, marks, delimiter, brackets):
    table = np.reshape([123456, 5, *cents, 1, -7, 1, 1], (-1, 2)) / 100

    def cell(x):
        text = f"{abs(x):,.2f}".translate(str.maketrans(",.", "".join(marks)))
        text = text if x >= 0 else f"({text})" if brackets else f"-{text}"
        return f'"{text}"' if delimiter in text else text

    lines = [delimiter.join(["a", "b"]), *(delimiter.join(map(cell, row)) for row in table)]
    assert np.array_equal(opened("\n".join(lines))[:], table)


@pytest.mark.parametrize(
    ("text", "how", "values"),
    [
        ('x,d\n"181,072",0.5\n987,0.25', {}, [[181072, 0.5], [987, 0.25]]),
        ("a;b\n1,234;2,345\n1,234,567;5", {}, [[1234, 2345], [1234567, 5]]),
        ("a;b\n1.234;2.345\n1.234.567;5", {}, [[1234, 2345], [1234567, 5]]),
        ("a;b\n1,234;2\n3;4", {"decimal": "."}, [[1234, 2], [3, 4]]),
        ("a;b\n1.234;2\n3;4", {}, [[1.234, 2], [3, 4]]),
        ("1,234.5\n2,345.5\n3,456.5", {}, [[1, 234.5], [2, 345.5], [3, 456.5]]),
        ("1 234,5\n2 345,5\n3 456,5", {}, [[1, 234.5], [2, 345.5], [3, 456.5]]),
        ("400 100\t\n100 900\t\n350 120\t", {}, [[400, 100], [100, 900], [350, 120]]),
        ("a\t400 100\nb\t100 900\nc\t200 300", {}, [[400, 100], [100, 900], [200, 300]]),
        ("id\tz\na\t400 100\nb\t100 900\nc\t20", {}, [[400100], [100900], [20]]),
        ("(2019),(2020)\n1,2\n4,5\n2,1", {}, [[1, 2], [4, 5], [2, 1]]),
        ("4,(1)\n(1),3", {}, [[4, -1], [-1, 3]]),
        (",(1),(2)\n(1),1,0.5\n(2),0.5,1", {}, [[1, 0.5], [0.5, 1]]),
        ("a,b\n" + "1,2\n" * 200 + '"1,234.5",(3)', {}, [[1, 2]] * 200 + [[1234.5, -3]]),
    ],
)
def test_what_the_rest_of_the_file_settles(text, how, values):
    assert opened(text, **how)[:].tolist() == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a;b\n1,234;2\n3;4", "decimals or thousands"),
        ("id;a\n1.1;1,234\n1.2;3,456\n2.1;5,678", "decimal"),
        ("a,b,c\n(.85),.3,.2\n.3,(.9),.1\n.2,.1,(.7)", "Brackets"),
        ("a;b\n0.25;0.5\n0.125;1,234\n0.75;0.75", 'say decimal="."'),
        ("a;b\n0,25;987\n0,125;1.234\n0,75;12", 'say decimal=","'),
        ("a,b\n1.5,(0.2)\n2.5,(0.1)\n3.5,(0.4)", "Brackets|stars or units"),
        ("a,b\n1.5,2.5\n(0.1),(0.2)\n3.5,1.5\n(0.1),(0.3)", "Brackets"),
        ("a,b\n1.5,-2.5\n2.5,(0.2)\n3.5,1.5", "Brackets"),
        ('a,b\n1.5,2.5\n2.5,"12,34.5"\n3.5,1.5', "not a number"),
    ],
)
def test_what_could_mean_two_things_is_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        opened(text)
