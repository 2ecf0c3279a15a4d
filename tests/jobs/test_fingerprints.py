import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import bayesctx
from bayesctx.errors import InputError
from bayesctx.jobs import fingerprint
from bayesctx.jobs.files import check_inside
from bayesctx.jobs.stage import run_stage


def ran(out, inputs=(), options=None, files=None, name="copy", revision=1):
    """Run a stage that writes `files`; gives whether it was built."""
    built = []

    def build(stage):
        built.append(True)
        for file, text in (files or {"result": "x"}).items():
            (stage.out / file).parent.mkdir(parents=True, exist_ok=True)
            (stage.out / file).write_text(text)

    run_stage(name, out, inputs=inputs, options=options or {}, build=build, revision=revision)
    return bool(built)


@pytest.fixture
def corpus(tmp_path):
    folder = tmp_path / "my data"
    folder.mkdir()
    for name in ("a.wav", "a 2.wav", "é.wav", os.fsdecode(b"\xe9.wav")):
        (folder / name).write_bytes(b"one")
    return folder


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_replaced_added_and_removed_files_rebuild(corpus, out):
    assert ran(out, [corpus]) and not ran(out, [corpus])
    (corpus / "é.wav").write_bytes(b"two")
    assert ran(out, [corpus]) and not ran(out, [corpus])
    (corpus / "b.wav").write_bytes(b"new")
    assert ran(out, [corpus])
    (corpus / "b.wav").rename(corpus / "c.wav")
    assert ran(out, [corpus])
    (corpus / "c.wav").unlink()
    assert ran(out, [corpus])


def test_change_with_the_old_size_and_date_is_seen(corpus, out):
    wav = corpus / "a.wav"
    ran(out, [wav])
    before = wav.stat()
    wav.write_bytes(b"two")
    os.utime(wav, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert ran(out, [wav])


def test_dates_logs_hidden_files_and_link_loops_do_not_count(corpus, out):
    ran(out, [corpus])
    os.utime(corpus / "a.wav", (1, 1))
    (corpus / "log").mkdir()
    (corpus / "log/1.log").touch()
    (corpus / ".DS_Store").touch()
    (corpus / "loop").symlink_to(corpus)
    assert not ran(out, [corpus])


def test_missing_input_counts_once_it_appears(corpus, out):
    assert ran(out, [corpus / "segments"]) and not ran(out, [corpus / "segments"])
    (corpus / "segments").touch()
    assert ran(out, [corpus / "segments"])


def test_pipe_is_left_unread_and_never_matches(tmp_path, out):
    os.mkfifo(tmp_path / "pipe")
    assert ran(out, [tmp_path / "pipe"]) and ran(out, [tmp_path / "pipe"])


def test_options_and_version_count(out, monkeypatch):
    @dataclass
    class Options:
        beam: float
        phones: frozenset
        where: Path

    def options(beam):
        return {"search": Options(beam, frozenset("abc"), Path("x"))}

    assert ran(out, options=options(1.0)) and not ran(out, options=options(1.0))
    assert ran(out, options=options(2.0))
    monkeypatch.setattr(bayesctx, "__version__", "99")
    assert ran(out, options=options(2.0))


@given(*[st.dictionaries(st.sampled_from("abc"), st.integers(0, 1) | st.lists(st.just("0"), max_size=2))] * 2)
def test_fingerprints_agree_exactly_when_options_do(first, second):
    def of(options):
        return fingerprint.Inputs([], options, Path(), None).fingerprint(())

    assert (of(first) == of(second)) == (first == second)
    assert of(first) == of(dict(reversed(first.items())))


def test_same_bytes_do_not_rerun_dependants(tmp_path, out):
    ran(tmp_path / "first", options={"n": 1})
    ran(out, [tmp_path / "first"])
    assert ran(tmp_path / "first", options={"n": 2}) and not ran(out, [tmp_path / "first"])
    assert ran(tmp_path / "first", options={"n": 3}, files={"result": "y"}) and ran(out, [tmp_path / "first"])


def test_large_outputs_are_not_read_again(tmp_path, out, monkeypatch):
    ran(tmp_path / "first", files={"sub/big": "x" * 2_000_000})
    read, digest_of = [], fingerprint.digest_of
    monkeypatch.setattr(fingerprint, "digest_of", lambda path: read.append(path) or digest_of(path))
    assert not ran(tmp_path / "first") and ran(out, [tmp_path / "first"])
    assert read == []


def test_stage_may_write_in_the_folder_that_it_reads(corpus):
    (corpus / "result").write_text("from another toolkit")
    assert ran(corpus, [corpus]) and not ran(corpus, [corpus])
    assert (corpus / ".backup/result").read_text() == "from another toolkit"


def test_later_stages_inside_a_model_folder_are_no_part_of_it(out):
    ran(out)
    assert ran(out / "dev", [out]) and ran(out / "test", [out])
    assert not ran(out / "dev", [out])


def test_moved_work_folder_is_up_to_date(tmp_path):
    ran(tmp_path / "a/first"), ran(tmp_path / "a/second", [tmp_path / "a/first"])
    shutil.move(tmp_path / "a", tmp_path / "b")
    assert not ran(tmp_path / "b/second", [tmp_path / "b/first"])


def test_lost_or_edited_output_is_made_again_and_the_edit_kept(out):
    ran(out)
    (out / "result").unlink()
    assert ran(out)
    for edit in "yz":
        (out / "result").write_text(edit)
        assert ran(out) and (out / "result").read_text() == "x"
    assert sorted(path.read_text() for path in (out / ".backup").iterdir()) == ["y", "z"]


@pytest.mark.parametrize("damage", ["", "{", "[]", '{"version": 99}'])
def test_damaged_manifest_only_costs_work(out, damage):
    ran(out)
    (out / ".bayesctx/copy.json").write_text(damage)
    assert ran(out) and not (out / ".backup").exists()


def test_only_our_own_stale_outputs_are_removed(out):
    ran(out, files={"old/a": "1", "mixed/b": "2", "edited": "3"})
    ran(out, files={"theirs": "4"}, name="other")
    for name in ("keep.txt", "mixed/keep.txt", "edited"):
        (out / name).write_text("mine")
    ran(out, options={"n": 2})
    left = {str(path.relative_to(out)) for path in out.rglob("*") if ".bayesctx" not in path.parts}
    assert left == {"keep.txt", "mixed", "mixed/keep.txt", "theirs", "result", ".backup", ".backup/edited"}


def test_folder_in_the_way_is_left_alone(out):
    (out / "result").mkdir(parents=True)
    with pytest.raises(InputError, match="result: a folder is in the way"):
        ran(out)
    assert (out / "result").is_dir()


def test_input_that_changes_during_a_run_leaves_it_out_of_date(corpus, out, caplog):
    run_stage("copy", out, inputs=[corpus], options={}, build=lambda stage: (corpus / "a.wav").write_bytes(b"two"))
    (corpus / "a.wav").write_bytes(b"one")
    assert "a.wav changed while it was in use" in caplog.text and ran(out, [corpus])


def test_a_new_revision_of_a_stage_runs_again(corpus, out):
    assert ran(out, [corpus]) and not ran(out, [corpus], revision=1)
    assert ran(out, [corpus], revision=2) and not ran(out, [corpus], revision=2)


@pytest.mark.parametrize(
    ("name", "before", "after", "is_same"),
    [
        ("wav.scp", "a /old/x y/1.wav\nb /old/z/1.wav\n", "a /new/x y/1.wav\nb /new/z/1.wav\n", True),
        ("wav.scp", "a /x/1.wav\nb /y/1.wav\nc /x/1.wav\n", "a /x/1.wav\nb /y/1.wav\nc /y/1.wav\n", False),
        ("wav.scp", "a /x/1.wav\n", "a /x/2.wav\n", False),
        ("wav.scp", "a /bin/cat /old/1.wav | \n", "a /bin/cat /new/1.wav | \n", False),
        ("feats.scp", "a /old/features/feats.1.0123abcd.ark:2\n", "a /new/features/feats.1.0123abcd.ark:2\n", True),
        ("feats.scp", "a /x/features/feats.1.0123abcd.ark:2\n", "a /x/features/feats.1.0123abcd.ark:9\n", False),
        ("feats.scp", "a /old/raw_mfcc.1.ark:2\n", "a /new/raw_mfcc.1.ark:2\n", False),
        ("features.json", '{\n "digest": "1",\n "folder": "/a",\n}', '{\n "digest": "1",\n "folder": "/b",\n}', True),
        ("features.json", '{\n "digest": "1",\n "folder": "/a",\n}', '{\n "digest": "2",\n "folder": "/a",\n}', False),
    ],
)
def test_only_the_folders_in_an_index_do_not_count(corpus, out, name, before, after, is_same):
    (corpus / name).write_text(before)
    ran(out, [corpus / name])
    (corpus / name).write_text(after)
    assert ran(out, [corpus / name]) != is_same


def test_a_manifest_of_the_first_release_is_still_current_and_becomes_portable(corpus, out, monkeypatch):
    index = corpus / "wav.scp"
    index.write_text("a /old/1.wav\n")
    with monkeypatch.context() as first_release:
        first_release.setattr(fingerprint, "portable_digest", lambda _path, digest: digest)
        ran(out, [index])
    assert not ran(out, [index])
    index.write_text("a /new/1.wav\n")
    assert not ran(out, [index])


@pytest.mark.parametrize("name", ["../notes.txt", "parts/../../notes.txt", "{folder}/notes.txt"])
def test_a_manifest_cannot_name_a_file_outside_its_folder(tmp_path, out, name):
    notes, manifest = tmp_path / "notes.txt", out / ".bayesctx/copy.json"
    notes.write_text("mine")
    ran(out, files={"parts/a": "x"})
    record = json.loads(manifest.read_text())
    record["outputs"][name.format(folder=tmp_path)] = [fingerprint.digest_of(notes)]
    manifest.write_text(json.dumps(record))
    with pytest.raises(InputError, match=r"copy\.json.*notes\.txt.*inside its folder"):
        ran(out, options={"new": 1})
    assert notes.read_text() == "mine"


@pytest.mark.parametrize("name", ["", ".", "..", "a/b", "/a", "a\0"])
def test_a_plain_name_has_one_part(name):
    check_inside("L3..wide", Path("settings.json"), "Mend it.")
    with pytest.raises(InputError, match="Mend it"):
        check_inside(name, Path("settings.json"), "Mend it.")


def test_a_read_only_folder_is_up_to_date_or_refused():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folders are closed to other users
        out, user = Path(folder, "out"), os.geteuid()
        ran(out)
        for path in (Path(folder), *Path(folder).rglob("*")):
            path.chmod(0o555)
        os.seteuid(user or 65534)  # root may write anywhere
        try:
            assert not ran(out)
            with pytest.raises(InputError, match="read-only"):
                ran(out, options={"new": 1})
        finally:
            os.seteuid(user)
