from dataclasses import make_dataclass

import numpy as np
import pytest

from bayesctx.errors import InputError
from bayesctx.formats.bundle import BundleFormat, array_fields, prefixed

FORMAT = BundleFormat("toy", 2)
ARRAYS = {"odd": np.arange(3, dtype=np.int8), "turned": np.arange(6.0).reshape(2, 3).T, "empty": np.zeros((0, 4), "f4")}


@pytest.fixture
def path(tmp_path):
    FORMAT.write(tmp_path / "toy.npz", ARRAYS, {"name": "é"})
    return tmp_path / "toy.npz"


def test_arrays_come_back_aligned_and_numpy_reads_them_too(path):
    bundle = FORMAT.read(path)
    assert (bundle.version, bundle.meta) == (2, {"name": "é"})
    with np.load(path) as theirs:
        for name, array in ARRAYS.items():
            np.testing.assert_array_equal(bundle[name], array, strict=True)
            np.testing.assert_array_equal(theirs[name], array, strict=True)
    assert bundle["turned"].ctypes.data % 64 == 0


def test_bytes_depend_on_the_content_alone(path):
    FORMAT.read(path)["odd"][:] = 9
    FORMAT.write(path.with_name("again"), ARRAYS, {"name": "é"})
    assert path.read_bytes() == path.with_name("again").read_bytes()


def test_kind_version_and_absence_are_named(path):
    assert BundleFormat("toy", 3).read(path).version == 2
    with pytest.raises(InputError, match="Upgrade"):
        BundleFormat("toy", 1).read(path)
    with pytest.raises(InputError, match="holds 'toy', not 'graph'"):
        BundleFormat("graph", 2).read(path)
    with pytest.raises(InputError, match="no toy file"):
        FORMAT.read(path / "below")


def test_a_file_cut_anywhere_is_refused(path):
    whole = path.read_bytes()
    for length in range(0, len(whole), 13):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="not a whole toy file"):
            FORMAT.read(path)


def test_objects_are_not_stored_and_the_old_file_stays(path):
    with pytest.raises(ValueError):
        FORMAT.write(path, {"objects": np.array([{}])})
    assert FORMAT.read(path).meta == {"name": "é"}
    assert list(path.parent.iterdir()) == [path]


def test_parts_share_a_bundle(path):
    part = make_dataclass("Part", ["values", "name"])(np.ones(2), "text")
    FORMAT.write(path, prefixed("a", array_fields(part)) | prefixed("ab", ARRAYS))
    assert list(FORMAT.read(path).under("a")) == ["values"]


def test_no_changed_byte_changes_what_is_read(path):
    whole, refused = path.read_bytes(), 0
    for at in range(len(whole)):
        path.unlink()
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x41]) + whole[at + 1 :])
        try:
            bundle = FORMAT.read(path)
        except InputError as error:
            assert error.path == path
            refused += 1
        else:
            assert bundle.meta == {"name": "é"} and bundle.arrays.keys() == ARRAYS.keys()
            assert all(np.array_equal(bundle[name], array) for name, array in ARRAYS.items())
    assert refused > len(whole) / 2


def test_content_is_checked_once_for_each_state_of_a_file(path):
    seen = []
    checked = BundleFormat("toy", 2, lambda bundle: seen.append(bundle.meta))
    checked.read(path)
    checked.read(path)
    FORMAT.write(path, ARRAYS, {"name": "e"})
    checked.read(path)
    assert seen == [{"name": "é"}, {"name": "e"}]
