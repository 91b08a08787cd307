import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from spdnet import InputError
from spdnet.io.text._tables import read_table


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_every_dialect_gives_the_same_rows(tmp_path, delimiter, encoding, ending):
    text = 'My "study, 2024; all\n\n"SUBJECT"| File |\n007| "a,b;Œé.edf"|\n||\n \nNA\n'
    path = tmp_path / "a.csv"
    path.write_bytes(text.replace("|", delimiter).replace("\n", ending).encode(encoding))
    rows = [(line, cells["subject"], cells["file"]) for line, cells in read_table(path, ["file", "subject"])]
    assert rows == [(4, "007", "a,b;Œé.edf"), (7, "NA", "")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", 'no column "a" or "b"'),
        (b"a;c\n1;2", 'no column "b"'),
        (b"a,b,A\n", 'two columns called "a"'),
        (b"a,b\n1,2,3", "Line 2 .* 3 cells"),
        (b'a,b\n1,2\n1,"2\n3,4\n', "Line 3 .* quotes"),
        (b"PK\3\4\0\0\0\0", "not a text file"),
    ],
)
def test_refusals(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "a.csv", ["a", "b"])


@given(st.binary())
def test_any_bytes_give_full_rows_or_a_refusal(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes(b"a,b\n" + content)
    with contextlib.suppress(InputError):
        assert all(set(row.cells) == {"a", "b"} for row in read_table(path, ["a", "b"]))
