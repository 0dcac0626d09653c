import contextlib
import io
import json
import random
import zipfile

import ml_dtypes
import numpy as np
import pytest
from safetensors.numpy import save

from gkr_hnd.crypto.errors import BadInput
from gkr_hnd.pipeline.formats import inputs
from gkr_hnd.pipeline.formats.inputs import read_corrections, read_input

X = np.array([[0.5, -1.25, 3], [2.125, 0, -7.5]])
ROWS = "0.5,-1.25,3\n2.125,0,-7.5\n"


def written(writer, *arrays, **named):
    writer(file := io.BytesIO(), *arrays, **named)
    return file.getvalue()


def claiming(shape):
    header = {"descr": "<f8", "fortran_order": False, "shape": shape}
    return written(np.lib.format.write_array_header_1_0, header) + X.tobytes()


def zipped(name, data, compression=zipfile.ZIP_STORED, claimed=None):
    with zipfile.ZipFile(file := io.BytesIO(), "w", compression) as archive:
        archive.writestr(name, data)
        archive.getinfo(name).file_size = claimed or len(data)
    return file.getvalue()


@pytest.fixture
def put(tmp_path):
    def put(name, data):
        (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
        return tmp_path / name

    return put


GOOD = {
    "x.npy": written(np.save, X),
    "half.NPY": written(np.save, X.astype(np.float16)),
    "long.npy": written(np.save, X.astype(np.longdouble)),
    "fortran big-endian.npy": written(np.save, np.asfortranarray(X.astype(">f4"))),
    "version 3.npy": written(np.lib.format.write_array, X, (3, 0)),
    "x.npz": written(np.savez, X),
    "compressed.Npz": written(np.savez_compressed, état=np.asfortranarray(X)),
    "x.safetensors": save({"hidden": X}),
    "bfloat16.safetensors": save({"x": X.astype(ml_dtypes.bfloat16)}),
    "x.json": json.dumps(X.tolist()).encode(),
    "named.JSON": json.dumps({"x": X.tolist()}).encode("utf-16"),
    "x.csv": ROWS.encode(),
    "excel.CSV": ROWS.replace("\n", ",,\r\n,,,,\r\n").encode("utf-8-sig"),
    "unicode text.csv": ROWS.replace(",", "\t").encode("utf-16"),
    "old mac.csv": ROWS.replace("\n", "\r"),
    "padded.csv": ROWS.replace(",", " ,\t").replace("-", "−"),
    "german.csv": ROWS.replace(",", ";").replace(".", ","),
    "quoted commas.csv": '"0,5","-1,25",3\n"2,125",0,"-7,5"',
    "declared.csv": "sep=:\n" + ROWS.replace(",", ":"),
    "titled.csv": "Hidden states; run 2\n\nx0,x1,x2\n" + ROWS,
    "savetxt.csv": written(np.savetxt, X, header="1 2 3"),
    "accounting.csv": "0.5,(1.25),3\n2.125,0,7.5-\n",
    "full width.csv": ROWS.replace("0.5", "０．５"),
    "fenced.csv": f"```csv\n{ROWS}```\n",
    "labelled.csv": "token,a,b,c,note\nthe,0.5,-1.25,3\ncat,2.125,0,-7.5,looked at\n",
    "pandas.csv": ",0,1,2\n0,0.5,-1.25,3\n1,2.125,0,-7.5\n",
    "r.csv": '"","V1","V2","V3"\n"1",0.5,-1.25,3\n"2",2.125,0,-7.5\n',
}


@pytest.mark.parametrize("name", GOOD)
def test_ordinary_files_give_the_same_values(put, name):
    array = read_input(put(name, GOOD[name]))
    assert array.tolist() == X.tolist()
    assert array.dtype.kind == "f"


def test_shapes_integers_and_nan_are_left_to_the_requester(put):
    assert read_input(put("x.json", json.dumps([X.tolist()]))).tolist() == [X.tolist()]
    assert read_input(put("x.npy", written(np.save, np.array([[1, -2]], ">i2")))).tolist() == [[1, -2]]
    assert read_input(put("x.npy", written(np.save, np.zeros((0, 3))))).shape == (0, 3)
    assert read_input(put("x.csv", "1,2,3")).tolist() == [[1, 2, 3]]
    assert np.isnan(read_input(put("x.csv", "NaN,nan\n1,2"))[0]).all()


@pytest.mark.parametrize(
    "row", ['"-1,234,567.5",2', "-1.234.567,5;2", "(1\xa0234\xa0567.5),2", "-1'234'567.5;2"]
)
def test_thousands_that_cannot_be_decimals(put, row):
    assert read_input(put("x.csv", row)).tolist() == [[-1234567.5, 2]]


def test_names_that_are_out_of_order_and_columns_of_text_get_a_notice(put, notices):
    assert read_input(put("x.csv", "x0,x10,x2\n" + ROWS)).tolist() == X.tolist()
    read_input(put("x.csv", GOOD["labelled.csv"]))
    order, text = notices
    assert "read by position" in order
    assert "['token', 'note']" in text


HUGE = claiming((1 << 20, 1 << 20))
BAD = {
    "x.txt": (ROWS, "must end in one of .npy, .npz"),
    "empty.npy": (b"", "is empty"),
    "text.npy": (ROWS, "not a NumPy array file"),
    "pointer.npy": ("version https://git-lfs.github.com/spec/v1\n", "Git LFS pointer"),
    "complex.npy": (written(np.save, X + 1j), "dtype 'complex128'"),
    "object.npy": (written(np.save, X.astype(object)), "dtype 'object'"),
    "string.npz": (written(np.savez, x=X.astype(str)), "'x.npy' in .* dtype '<U"),
    "cut.npy": (GOOD["x.npy"][:-1], "truncated.*needs 48 bytes, and it has 47"),
    "appended.npy": (GOOD["x.npy"] * 2, "needs 48 bytes, and it has 224"),
    "lying.npy": (HUGE, "header is wrong.*and it has 48"),
    "negative.npy": (claiming((-2, -3)), "shape is impossible"),
    "header length.npy": (b"\x93NUMPY\x02\x00\xff\xff\xff\xff{", "header is wrong"),
    "cut.npz": (GOOD["x.npz"][:-30], "truncated"),
    "two.npz": (written(np.savez, a=X, b=X), r"2 arrays, \['a', 'b'\]"),
    "none.npz": (written(np.savez), "holds no array"),
    "lying.npz": (zipped("x.npy", HUGE), "header is wrong"),
    "short.npz": (zipped("x.npy", claiming((12,)), claimed=128 + 96), "truncated"),
    "bomb.npz": (zipped("x.npy", HUGE, zipfile.ZIP_DEFLATED, 128 + (8 << 40)), "would expand"),
    "bzip2.npz": (zipped("x.npy", GOOD["x.npy"], zipfile.ZIP_BZIP2), "NumPy does not use"),
    "torch.npz": (zipped("x/data.pkl", b"."), "PyTorch pickle"),
    "two.safetensors": (save({"a": X, "b": X}), "2 arrays"),
    "cut.safetensors": (GOOD["x.safetensors"][:-1], "truncated"),
    "float8.safetensors": (save({"x": X.astype(ml_dtypes.float8_e5m2)}), "dtype F8_E5M2"),
    "ragged.json": ("[[1, 2], [3]]", r"item \[1\] must be a list of 2"),
    "null.json": ("[[1, 2], [null, 4]]", r"item \[1\]\[0\] is None"),
    "true.json": ("[[1, true]]", r"item \[0\]\[1\] is True"),
    "string.json": ('[["1"]]', "is '1'; it must be a number"),
    "two.json": ('{"a": [[1]], "b": [[2]]}', "2 arrays"),
    "names only.csv": ("a,b\n", "no line of numbers"),
    "ragged.csv": (ROWS + "\n1,2\n", "line 4 has 2 values, but line 1 has 3"),
    "gap.csv": (ROWS + "1,,2\n", "line 3, value 2 is empty"),
    "typing error.csv": ("O.5,1,2\n" + ROWS, "line 1, value 1 is 'O.5'"),
    "first row missing.csv": ("NA,NA,NA\n" + ROWS, "line 1, value 1 is 'NA'"),
    "failed formula.csv": ("#DIV/0!,#N/A,#N/A\n" + ROWS, "line 1, value 1 is '#DIV/0!'"),
    "word in a column.csv": ("a,b\n1,two\n3,4\n", "line 2, value 2 is 'two'"),
    "empty column.csv": ("a,b,c\n1,,2\n3,,4\n", "line 2, value 2 is empty"),
    "bad groups.csv": ('"1,23.5",2', "line 1, value 1 is '1,23.5'"),
    "underscore.csv": ("1_0,2", "line 1, value 1 is '1_0'"),
    "column numbers.csv": ("0,1,2\n" + ROWS, "line 1 may be column numbers or data"),
    "thousands.csv": ('1,2\n"1,234",5\n', "line 2 has '1,234'.*decimals or thousands"),
    "german thousands.csv": ("1.234;5\n", "line 1 has '1.234'.*decimals or thousands"),
    "two marks.csv": ("0,5;1\n1.234;2\n", "line 1 has '0,5' and line 2 has '1.234'"),
    "many rows.csv": ("1\n" * 16_385, "rows is 16,385, and the limit is 16,384"),
    "many lines.csv": ("\n" * (2 << 20), "more than 1,048,576 lines"),
    "long cell.csv": ("1" * 200_000, "line 1 cannot be split"),
}


@pytest.mark.parametrize("name", BAD)
def test_bad_files_get_their_cause(put, name):
    data, cause = BAD[name]
    with pytest.raises(BadInput, match=cause) as caught:
        read_input(put(name, data))
    assert name in str(caught.value)


@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.safetensors"])
def test_the_size_limit(put, name, monkeypatch):
    monkeypatch.setattr(inputs, "MAX_BLOB_BYTES", X.nbytes - 1)
    with pytest.raises(BadInput, match="is 48, and the limit is 47"):
        read_input(put(name, GOOD[name]))


@pytest.mark.filterwarnings("ignore")  # NumPy's, on odd headers
@pytest.mark.parametrize("name", ["x.npy", "compressed.Npz", "x.safetensors", "x.json", "pandas.csv"])
def test_damage_raises_nothing_but_bad_input(put, name):
    rng, good = random.Random(0), put(name, GOOD[name]).read_bytes()
    for _ in range(300):
        data = bytearray(good)
        data[rng.randrange(len(data))] = rng.choice([rng.randrange(256), rng.choice(good)])
        with contextlib.suppress(BadInput):
            read_input(put(name, data))


def test_corrections(put):
    tables = {"c1": X, "cq": X[None] * 2}
    for path in (put("c.NPZ", written(np.savez, **tables)), put("c.safetensors", save(tables))):
        read = read_corrections(path)
        assert {k: v.tolist() for k, v in read.items()} == {k: v.tolist() for k, v in tables.items()}
    with pytest.raises(BadInput, match=r"must end in \.npz or \.safetensors"):
        read_corrections(put("c.npy", GOOD["x.npy"]))
    with pytest.raises(BadInput, match=r"not a \.npz archive"):
        read_corrections(put("c.npz", GOOD["x.npy"]))
