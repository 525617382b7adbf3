import bz2
import gzip
import importlib
import io
import lzma
import re
import sys
import zipfile

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.datasets import dump_svmlight_file

import hybrid_optax as hx
from hybrid_optax.datasets import _libsvm, _parse

CLEAN = "1 1:0.5 3:2\n-1 2:1.5\n-1\n1 1:-1 2:0.25 4:1\n"
X = [[0.5, 0, 2, 0], [0, 1.5, 0, 0], [0, 0, 0, 0], [-1, 0.25, 0, 1]]
Y = [1, -1, -1, 1]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.txt", data)
    return buffer.getvalue()


SAME = [
    *(CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
    *(CLEAN.replace("\n", end).rstrip() for end in ("\r\n", "\r", " \n\n")),
    *(
        pack(CLEAN.encode("utf-16"))
        for pack in (gzip.compress, bz2.compress, lzma.compress, zipped)
    ),
    ("# café_\n" + CLEAN).encode("cp1252"),
    "# four rows\n1 1:0.5 3:2 # first\n\n-1\t2:1.5\n-1\n+1 1:-1 2:.25 4:1e0\n",
    "2 1:0.5 3:2\n1 2:1.5\n1\n2.0 1:-1 2:0.25 4:1\n",
    "1 qid:1 1:0.5 3:2\n-1 qid:1 2:1.5\n-1 qid:2\n1 qid:2 1:-1 2:0.25 4:1\n",
    "1 3:2 1:0.5\n-1 2:1.5\n-1\n1 4:1 1:-1 2:0.25\n",
    "1 0:0.5 2:2\n-1 1:1.5\n-1\n1 0:-1 1:0.25 3:1\n",
    CLEAN.replace(":", ": "),
    CLEAN.replace(" ", "\u00a0").replace("-", "\u2212"),
]


@pytest.fixture
def write(tmp_path):
    def write(content, name="data.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.mark.parametrize("content", SAME, ids=range(len(SAME)))
def test_forms_of_one_file(write, content):
    features, labels = hx.datasets.load_libsvm(write(content))
    assert (features.format, features.toarray().tolist(), labels.tolist()) == ("csr", X, Y)


@given(arrays(float, (6, 5), elements=st.just(0.0) | st.floats(-1e9, 1e9, width=32)), st.booleans())
def test_both_parsers_read_what_scikit_learn_writes(tmp_path_factory, matrix, by_line):
    path = tmp_path_factory.mktemp("round") / "data"
    dump_svmlight_file(matrix, [0, 1] * 3, str(path), zero_based=False, comment="a_comment")
    if by_line:  # scikit-learn does not take a space after a colon.
        path.write_text(path.read_text().replace(":", ": "))
    np.testing.assert_allclose(hx.datasets.load_libsvm(path, num_features=5)[0].toarray(), matrix)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("label,a,b", "CSV"),
        ("-1 2:1.53:4", "space or a value is missing"),
        ("-1 qid:12:4", "two colons"),
        ("-1 2:nan", "not finite"),
        ("-1 2:1e999", "not finite"),
        ("inf 2:1", "not finite"),
        ("-1 2:1.5 2:3", "index 2 is repeated"),
        ("1 1:2 3:", "cut off"),
        ("1 2:1,5", "with a point"),
        ("1 2:1_0", "not a number"),
        ("1 -2:1", "whole number"),
        ("1 0.5 2", "no colon"),
        ("2:1 3:1", "label is missing"),
        ("1 2000000000:1", "limit of 100,000,000"),
        ("1 99999999999999999999:1", "limit of 100,000,000"),
    ],
)
def test_errors_name_the_file_line_and_cause(write, monkeypatch, line, cause):
    monkeypatch.setattr(_parse, "_BLOCK_CHARACTERS", 20)
    with pytest.raises(ValueError, match=f"data.txt, line 6: .*{cause}"):
        hx.datasets.load_libsvm(write(CLEAN + "\n" + line))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# nothing\n", "has no data"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged or cut off"),
        ("1 1:1\n2 1:1\n3 1:1\n", r"3 labels \(1, 2, 3\).*positive_label"),
        ("2 1:1\n", "the only label is 2"),
        ("0.5 1:1\n2 1:1\n3 1:1\n", "targets of a regression"),
        (" qid:3 1 2:1\n", "label is missing"),
    ],
)
def test_unusable_files(write, content, message):
    with pytest.raises(ValueError, match=message):
        hx.datasets.load_libsvm(write(content))


@pytest.mark.parametrize(
    ("filler", "message"),
    [
        (b"1", "line 2: it is longer than the limit of 33,554,432"),
        (b"\n", "limit of 200 times its size"),
        (b"1\n", "limit of 200 times its size"),
    ],
)
def test_a_small_file_that_unpacks_to_gigabytes_is_refused(write, filler, message):
    megabytes = gzip.compress(filler * 2**24)
    with pytest.raises(ValueError, match=message):
        hx.datasets.load_libsvm(write(gzip.compress(b"1 1:1\n") + megabytes * 128))


def test_the_limits_leave_long_lines_and_large_packed_files_alone(write, monkeypatch):
    monkeypatch.setattr(_parse, "_BLOCK_CHARACTERS", 7)
    monkeypatch.setattr(_parse, "RATIO_CHECK_THRESHOLD", 20)
    monkeypatch.setattr(_parse, "MAX_LINE_LENGTH", max(map(len, CLEAN.splitlines())))
    path = write(gzip.compress(CLEAN.encode() * 3))
    assert hx.datasets.load_libsvm(path)[0].toarray().tolist() == 3 * X


def test_comments_and_queries_stay_on_the_fast_parser(write, monkeypatch):
    monkeypatch.setattr(_parse, "_read_by_line", None)
    text = re.sub(r"(?m)^(\S+)(.*)", r"\1 qid:7\2 # doc_1 qid:", CLEAN)
    assert hx.datasets.load_libsvm(write(text))[0].toarray().tolist() == X


def test_positive_label(write):
    path = write("1 1:1\n2 1:1\n3 1:1\n")
    assert hx.datasets.load_libsvm(path, positive_label=2)[1].tolist() == [-1, 1, -1]
    with pytest.raises(ValueError, match="choose one of the labels 1, 2, 3"):
        hx.datasets.load_libsvm(path, positive_label=4)


def test_pair_shares_width_base_and_labels(write):
    train, test = write("2 0:1 1:2 4:1\n1 2:3\n", "train"), write("1 1:5\n1 2:7\n", "test")
    _, labels, features, test_labels = hx.datasets.load_libsvm_pair(train, test)
    assert features.toarray().tolist() == [[0, 5, 0, 0, 0], [0, 0, 7, 0, 0]]
    assert (labels.tolist(), test_labels.tolist()) == ([1, -1], [-1, -1])


def test_unit_rows(write):
    features, _ = hx.datasets.load_libsvm(write("1 1:3e200 2:-4e200\n-1\n"), normalize=True)
    np.testing.assert_allclose(features.toarray(), [[0.6, -0.8], [0, 0]])


def test_missing_extra_is_named(write, monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    with pytest.raises(ImportError, match=r"hybrid-optax\[data\]"):
        hx.datasets.load_libsvm(write(CLEAN))


@pytest.fixture
def libsvmdata(tmp_path, monkeypatch):
    """The real package with an empty cache, and only its download left to replace."""
    package = importlib.import_module("libsvmdata")
    monkeypatch.setattr(package.ALL_DATASETS["w8a"], "dataset_dir", tmp_path)
    monkeypatch.setattr(package.abstraction, "download", None)
    return package


def test_load_by_name(libsvmdata):
    assert set(_libsvm.NAMES.values()) <= set(libsvmdata.supported)
    libsvmdata.abstraction.download = lambda url, path, **_: path.write_text(CLEAN)
    features, labels = hx.datasets.load_named("w8a")
    assert (features.format, features.shape) == ("csr", (4, 300))
    assert (features.toarray()[:, :4].tolist(), labels.tolist()) == (X, Y)
    assert scipy.sparse.issparse(hx.datasets.load_named("w8a", normalize=True)[0])


def test_no_network(libsvmdata):
    def fail(*_, **__):
        raise RuntimeError("Error while fetching file")

    libsvmdata.abstraction.download = fail
    with pytest.raises(ConnectionError, match="network connection.*pass its path"):
        hx.datasets.load_named("w8a")
    with pytest.raises(ValueError, match="must be one of w8a"):
        hx.datasets.load_named("iris")


def test_labels_can_stay_as_written(tmp_path):
    train, test = tmp_path / "train", tmp_path / "test"
    train.write_text("2.5 1:1\n-1e3 2:1\n+7 1:2\n0.1 2:3\n")
    test.write_text("16777217 3:1\n")
    X, y, X_test, y_test = hx.datasets.load_libsvm_pair(train, test, keep_labels=True)
    assert (
        y.tolist() == [2.5, -1000, 7, 0.1] and y_test.tolist() == [16777217] and X.shape == (4, 3)
    )
    with pytest.raises(ValueError, match="targets of a regression.*`keep_labels=True`"):
        hx.datasets.load_libsvm(train)
    with pytest.raises(ValueError, match="Leave out it or `keep_labels`"):
        hx.datasets.load_libsvm(train, keep_labels=True, positive_label=7)
