"""Reading files: the right numbers, or an error that names the file and the cause."""

import gzip
import io
import zipfile

import numpy as np
import pytest
from mirror import archive, market
from numpy.testing import assert_array_equal
from scipy import sparse
from scipy.io import mmread, savemat

from rbkvs_sparse import datasets

A = np.array([[1.5, 0, 0], [0, -2.25, 0], [0, 0, 1234.5], [0.001, 0, 7]])
b = np.array([1.5, -2.25, 1234.5, 0.125])
BANNER = "%%MatrixMarket matrix coordinate real general\n"
MATRIX = BANNER + "% café\n4 3 5\n1 1 1.5\n2 2 -2.25\n3 3 1234.5\n4 1 0.001\n4 3 7\n"
COLUMN = "1.5\n-2.25\n1234.5\n0.125\n"


def saved(save, *arguments, **keywords):
    stream = io.BytesIO()
    save(stream, *arguments, **keywords)
    return stream.getvalue()


def zipped(name, content):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as file:
        file.writestr(name, content)
    return stream.getvalue()


def typed(kind, body):
    return f"%%MatrixMarket matrix {kind}\n{body}"


def cases(names, table):
    return pytest.mark.parametrize(names, table.values(), ids=table)


@pytest.fixture
def load(tmp_path):
    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return lambda matrix, rhs=None: datasets.load(
        write("matrix", matrix), None if rhs is None else write("rhs", rhs)
    )


SPELLINGS = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "Windows line ends": lambda text: text.replace("\n", "\r\n"),
    "old Mac line ends": lambda text: text.replace("\n", "\r"),
    "no last line end": str.rstrip,
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\t\n"),
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\u00a0"),
    "typographic minus": lambda text: text.replace("-", "\u2212"),
    "Fortran": lambda text: text.replace("1234.5", "+.12345D+04"),
    "capitals": str.upper,
    "a comment at the end": lambda text: text + "% end\n",
    "gzip": lambda text: gzip.compress(text.encode()),
}


@cases("spell", SPELLINGS)
def test_text_is_read_however_it_was_saved(load, spell):
    matrix, rhs = load(spell(MATRIX), spell("durée en s\n" + COLUMN))
    assert type(matrix) is sparse.csr_array
    assert_array_equal(matrix.toarray(), A, strict=True)
    assert_array_equal(rhs, b, strict=True)


@pytest.mark.parametrize(
    ("kind", "body", "expected"),
    [
        ("coordinate pattern general", "1 2 1\n1 2", [[0.0, 1]]),
        ("coordinate integer general", f"1 1 1\n1 1 {2**70}", [[2.0**70]]),
        ("coordinate real general", "1 1 2\n1 1 2\n1 1 3", [[5.0]]),
        ("coordinate real general", "1 2 0", [[0.0, 0]]),
        ("coordinate real symmetric", "2 2 2\n1 1 1\n2 1 3", [[1.0, 3], [3, 0]]),
        ("coordinate real symmetric", "2 2 1\n1 2 3", [[0.0, 3], [3, 0]]),
        ("coordinate real skew-symmetric", "2 2 1\n2 1 3", [[0.0, -3], [3, 0]]),
        ("coordinate complex hermitian", "2 2 1\n2 1 1 2", [[0, 1 - 2j], [1 + 2j, 0]]),
        ("array real general", "2 2\n1\n2\n3\n4", [[1.0, 3], [2, 4]]),
        ("array real symmetric", "2 2\n1\n2\n3", [[1.0, 2], [2, 3]]),
        ("array real skew-symmetric", "2 2\n2", [[0.0, -2], [2, 0]]),
    ],
)
def test_every_kind_of_matrix_market(load, kind, body, expected):
    matrix, rhs = load(typed(kind, body))
    assert_array_equal(matrix.toarray(), np.array(expected), strict=True)
    assert rhs is None


@pytest.mark.parametrize("format", ["csr", "csc", "coo", "bsr", "dia"])
def test_scipys_npz(load, format):
    matrix, _ = load(saved(sparse.save_npz, sparse.coo_array(A).asformat(format)))
    assert_array_equal(matrix.toarray(), A)


@pytest.mark.parametrize(
    ("stored", "loaded"),
    [("?", "d"), ("i1", "d"), ("e", "d"), (">f4", "f"), ("F", "F"), (">c16", "D")],
)
def test_dtypes_are_those_of_the_solver(load, stored, loaded):
    content = saved(np.save, np.eye(2, dtype=stored))
    matrix, rhs = load(content, content)
    assert_array_equal(matrix.toarray(), np.eye(2, dtype=loaded), strict=True)
    assert_array_equal(rhs, np.eye(2, dtype=loaded), strict=True)


SYSTEMS = {
    "npz": saved(np.savez_compressed, A=A, b=b, other=b[:2]),
    "mat": saved(savemat, {"A": sparse.csc_array(A), "b": b, "note": "text"}),
    "archive": archive(
        {"p/p_x.mtx": market(A.T), "p/p_b.mtx": market(b[:, None]), "p/p.mtx": MATRIX.encode()}
    ),
    "flat archive": archive({"p.mtx": market(A), "p_b.mtx": market(sparse.coo_array(b[:, None]))}),
}


@cases("content", SYSTEMS)
def test_a_file_may_hold_both_sides(load, content):
    matrix, rhs = load(content)
    assert_array_equal(matrix.toarray(), A)
    assert_array_equal(rhs, b, strict=True)


def test_an_archive_is_never_unpacked_onto_the_disk(tmp_path, monkeypatch):
    path = tmp_path / "inner" / "p.tar.gz"
    path.parent.mkdir()
    monkeypatch.chdir(path.parent)
    members = {"p/p.mtx": market(A), "../escaped": b"x", "p/p_b.mtx": "p.mtx"}
    path.write_bytes(archive(members))
    assert datasets.load(path)[1] is None
    assert set(tmp_path.rglob("*")) == {path.parent, path}


def rows(pattern):
    return "".join(pattern.format(i=i, value=value) + "\n" for i, value in enumerate(b))


RIGHT_HAND_SIDES = {
    "npy": saved(np.save, b),
    "npy row": saved(np.save, b[None]),
    "npz": saved(np.savez, anything=b),
    "market": market(b[:, None]),
    "savetxt": saved(np.savetxt, b, header="b, in volts"),
    "title and units": "Run 7, 2024\n\n2024-01-31\nvalue\n-\n" + COLUMN,
    "quoted": rows('"{value}"'),
    "empty last column": "sep=;\nb;\n" + rows("{value};"),
    "comments": rows("{value}  # row {i}"),
    "remarks": "b,remark\n" + rows('{value},"checked, twice"'),
    "labels": "node\tb\n" + rows("n{i}\t{value}"),
    "pandas": ",0\n" + rows("{i},{value}"),
    "R": '"","x"\n' + rows('"{i}",{value}'),
}


@cases("content", RIGHT_HAND_SIDES)
def test_a_right_hand_side_as_people_save_one(load, content):
    assert_array_equal(load(MATRIX, content)[1], b, strict=True)


@pytest.mark.parametrize("content", [saved(np.savetxt, [1 - 2j, 3j, 4, -5]), "1 - 2i\n3i\n4\n-5"])
def test_a_complex_column(load, content):
    assert_array_equal(load(MATRIX, content)[1], [1 - 2j, 3j, 4, -5])


def csr_file(**changes):
    parts = {"data": [1.0, 1], "indices": [0, 1], "indptr": [0, 1, 2]} | changes
    return saved(np.savez, format="csr", shape=(2, 2), **parts)


BAD_MATRICES = {
    "empty": ("", "empty"),
    "web page": ("<html>Not found</html>", "not a matrix file"),
    "binary": (bytes(range(256)), "no known binary format"),
    "banner": (MATRIX.replace("general", "generic"), "line 1: .*generic"),
    "no size": (BANNER, "ends before"),
    "short size": (MATRIX.replace("4 3 5", "4 3"), "line 3: expected the size"),
    "no rows": (BANNER + "0 3 0", "needs rows and columns"),
    "decimal comma": (MATRIX.replace("1.5", "1,5"), "line 4: .*'1 1 1,5'"),
    "complex as real": (MATRIX.replace("1.5", "1.5 2"), "line 4"),
    "real as integer": (MATRIX.replace("real", "integer"), "line 4"),
    "NaN": (MATRIX.replace("1.5", "nan"), "line 4"),
    "overflow": (MATRIX.replace("1.5", "1e999"), "infinity"),
    "cut off": (MATRIX[:-6], "promises 5 entries, but 4"),
    "too long": (MATRIX + "1 2 3", "promises 5 entries, but 6"),
    "index 0": (MATRIX.replace("2 2 -", "0 2 -"), "entry 2.*start at 1"),
    "index too large": (MATRIX.replace("2 2 -", "2 4 -"), "entry 2.*shape is"),
    "huge shape": (BANNER + f"{10**15} 2 1\n1 1 1", "memory limit"),
    "oblong symmetric": (MATRIX.replace("general", "symmetric"), "must be square"),
    "both triangles": (typed("coordinate real symmetric", "2 2 2\n1 2 1\n2 1 1"), "both sides"),
    "skew diagonal": (typed("coordinate real skew-symmetric", "1 1 1\n1 1 1"), "not zero"),
    "complex diagonal": (typed("coordinate complex hermitian", "1 1 1\n1 1 1 1"), "not real"),
    "cut-off gzip": (gzip.compress(MATRIX.encode())[:-9], "damaged"),
    "two in an archive": (archive({"p.mtx": market(A), "q.mtx": market(A)}), "one matrix"),
    "bad member": (archive({"p/p.mtx": b"text"}), "in 'p.mtx', line 1"),
    "vector": (saved(np.save, b), "needs rows and columns"),
    "strings": (saved(np.save, [["a"]]), "expected numbers"),
    "pickle": (saved(np.save, np.array([[None]])), "pickled"),
    "cut-off npy": (saved(np.save, A)[:-8], "promises shape"),
    "unnamed arrays": (saved(np.savez, A, A), "named 'A', but found 'arr_0', 'arr_1'"),
    "wrong own b": (saved(np.savez, A=A, b=b[:3]), r"b has shape \(3,\)"),
    "spreadsheet": (zipped("xl/workbook.xml", "<xml/>"), "as CSV"),
    "npz index": (csr_file(indices=[0, 2]), "indices must be < 2"),
    "npz pointer": (csr_file(indptr=[0, 2, 0]), "pointers decrease"),
    "npz fraction": (csr_file(indices=[0, 0.5]), "must be integers"),
    "cut-off mat": (SYSTEMS["mat"][:200], "damaged MATLAB"),
    "HDF5 mat": (b"MATLAB 7.3".ljust(124) + b"\x00\x02IM", "-v7"),
}


@cases(("content", "cause"), BAD_MATRICES)
def test_a_bad_matrix_is_refused_with_its_cause(load, content, cause):
    with pytest.raises(ValueError, match=f"matrix: .*{cause}"):
        load(content)


BAD_RIGHT_HAND_SIDES = {
    "short": ("1\n2\n3", "expected 4 numbers, but found 3"),
    "numeric heading": ("0\n" + COLUMN, "found 5. Remove a numeric heading"),
    "heading only": ("value", "no line holds just one number"),
    "decimal commas": (COLUMN.replace(".", ","), "'0,125'.*decimal point"),
    "commas under a heading": ("b\n" + COLUMN.replace(".", ","), "decimal point"),
    "commas after a unit": ("b\n" + "EUR 1,50\n" * 4, "decimal point"),
    "commas in a table": ("a;b\n" + "x;1,5\n" * 4, "decimal point"),
    "thousands": (COLUMN.replace("1234", "1,234"), "line 3: .*'1,234.5'"),
    "two numeric columns": ("t,b\n" + rows("{i},{value}"), "just one number"),
    "columns swapped": ("a,b\n1,x\n2,x\nx,3\n4,x", "line 4"),
    "first value missing": ("b\nn/a\n2\n3\n4", "found 3 below the heading .line 2, 'n/a'"),
    "value missing": (",b\n0,1\n1,\n2,3\n3,4", "line 3"),
    "spreadsheet error": (COLUMN.replace("-2.25", "#DIV/0!"), "line 2: .*#DIV/0!"),
    "NaN": (COLUMN.replace("-2.25", "NaN"), "line 2"),
    "accountant": (COLUMN.replace("-2.25", "(2.25)"), "line 2"),
    "infinite npy": (saved(np.save, b * np.inf), "infinity"),
    "short npy": (saved(np.save, b[:3]), r"shape \(3,\), but the matrix needs length 4"),
    "a matrix alone": (saved(np.savez, A=A), "no b"),
    "huge": (BANNER + f"4 {10**12} 0", "memory limit"),
}


@cases(("content", "cause"), BAD_RIGHT_HAND_SIDES)
def test_a_bad_right_hand_side_is_refused_with_its_cause(load, content, cause):
    with pytest.raises(ValueError, match=f"rhs: .*{cause}"):
        load(MATRIX, content)


@pytest.mark.parametrize(
    "content",
    [gzip.compress(bytes(2**21)), saved(np.savez_compressed, np.zeros((512, 512)))],
    ids=["gzip", "npz"],
)
def test_unpacking_keeps_to_the_memory_limit(load, monkeypatch, content):
    monkeypatch.setenv("RBKVS_MEMORY_LIMIT", "1e6")
    with pytest.raises(ValueError, match="RBKVS_MEMORY_LIMIT"):
        load(content)


@pytest.mark.parametrize(
    "content",
    [
        MATRIX.encode(),
        SYSTEMS["npz"],
        SYSTEMS["archive"],
        saved(sparse.save_npz, sparse.csr_array(A)),
    ],
    ids=["market", "npz", "archive", "sparse npz"],
)
def test_random_damage_gives_a_sound_matrix_or_a_value_error(load, content, rng):
    refused = 0
    for _ in range(100):
        damaged = bytearray(content)
        damaged[rng.integers(len(content))] = rng.integers(256)
        try:
            matrix, _ = load(bytes(damaged))
        except ValueError:
            refused += 1
        else:
            matrix.check_format(full_check=True)
            assert np.isfinite(matrix.data).all()
    assert refused > 30


@pytest.mark.parametrize(
    ("file", "has_rhs"),
    [("1138_bus.tar.gz", False), ("cavity14.tar.gz", True), ("lp_afiro.mat", True)],
)
def test_the_collections_own_files(matrix_dir, collection, file, has_rhs):
    path, name = matrix_dir / "originals" / file, file.split(".")[0]
    if not path.exists():
        pytest.skip(f"originals/{file} is not in RBKVS_MATRIX_DIR")
    matrix, rhs = datasets.load(path)
    assert (matrix != collection(name)).nnz == 0
    if has_rhs:
        expected = sparse.coo_array(mmread(matrix_dir / f"{name}_b.mtx.gz", spmatrix=False))
        assert_array_equal(rhs, expected.toarray().ravel())
    else:
        assert rhs is None
