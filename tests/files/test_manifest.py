import csv
import gzip
import io
import json
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_bf.files import manifest, text

CELL = (
    st.text(" \t,;|\"'\\\n=+-@#aé€0.", max_size=8)
    .map(str.strip)
    .filter(lambda cell: cell[:1] != "'")
)
TABLES = st.lists(st.tuples(CELL, CELL), min_size=1, max_size=4).map(
    lambda rows: [{"path": f"{a}{n}.wav", "text": b} for n, (a, b) in enumerate(rows)]
)


def read_back(path):
    return [row.cells for row in manifest.read_table(path, ["path"])]


def whole(rows):
    return [{name: cell for name, cell in row.items() if cell} for row in rows]


@settings(max_examples=300)
@given(
    TABLES,
    st.sampled_from([",", ";", "\t", "|", "jsonl", "json", "ours"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.booleans(),
)
def test_any_table_comes_back_whole(
    tmp_path_factory, rows, dialect, quoting, ending, encoding, packed
):
    path, written = tmp_path_factory.getbasetemp() / "table.csv", io.StringIO()
    if dialect == "ours":
        manifest.write_table(path, rows)
        assert read_back(path) == whole(rows)
        return
    if dialect == "jsonl":
        written.write(ending.join(json.dumps(row, ensure_ascii=False) for row in rows))
    elif dialect == "json":
        json.dump(rows, written, indent=1)
    else:
        writer = csv.DictWriter(
            written, rows[0], delimiter=dialect, quoting=quoting, lineterminator=ending
        )
        writer.writeheader()
        writer.writerows(rows)
    path = path.with_suffix(f".{dialect if dialect[1:] else 'csv'}{'.gz' * packed}")
    path.write_bytes((gzip.compress if packed else bytes)(written.getvalue().encode(encoding)))
    assert read_back(path) == whole(rows)


@pytest.mark.parametrize(
    ("piece", "words"), [(b"a" * 2**20, "bytes in one line"), (b"\n" * 2**20, "lines")]
)
def test_a_gzip_past_a_limit_is_refused_in_little_memory(tmp_path, piece, words):
    (tmp_path / "m.csv.gz").write_bytes(gzip.compress(piece) * 4000)
    tracemalloc.start()
    with pytest.raises(ValueError, match=f"over the limit of .* {words}"):
        read_back(tmp_path / "m.csv.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24


@pytest.mark.parametrize("depth", [text.MOST_NESTING, 10**5])
def test_deep_nesting_is_refused(tmp_path, depth):
    (tmp_path / "m.jsonl").write_text('{"path": ' + "[" * depth + "]" * depth + "}")
    with pytest.raises(ValueError, match="nesting is over the limit"):
        read_back(tmp_path / "m.jsonl")
