"""The chain of records, on stages that only copy text."""

import json
import shutil

import pytest

from bayesctx.errors import InputError, NewerFileError
from bayesctx.jobs.provenance import Provenance
from bayesctx.jobs.stage import run_stage


def copy(source, out):
    def build(stage):
        (stage.out / "text").write_text(source.read_text())

    run_stage(out.name, out, inputs=[source], options={"beam": 3}, build=build)


@pytest.fixture
def work(tmp_path):
    """text -> first/text -> second/text -> third/text, moved after it was made."""
    (made := tmp_path / "made").mkdir()
    (source := made / "text").write_text("one")
    for name in ("first", "second", "third"):
        copy(source, made / name)
        source = made / name / "text"
    (tmp_path / "deeper").mkdir()
    return made.rename(tmp_path / "deeper/moved")


def last_run(work):
    provenance = Provenance(work)
    return provenance, provenance.maker(provenance.current(work / "third/text"))


def changed(work):
    provenance, record = last_run(work)
    return provenance.changed_source(record)


def test_the_chain_survives_a_move(work):
    provenance, record = last_run(work)
    assert [each.stage for each in provenance.ancestors(record)] == ["third", "second", "first"]
    assert record.options == {"beam": 3} and changed(work) is None
    assert provenance.verified(record.input("text"), "the text") == work / "second/text"


def test_a_change_is_seen_however_far_back_until_every_stage_has_run_again(work):
    (source := work / "text").write_text("two")
    for name in ("first", "second", "third"):
        assert changed(work) == source
        copy(source, work / name)
        source = work / name / "text"
    assert changed(work) is None


def test_a_deleted_file_is_no_change_and_hides_none(work):
    (work / "second/text").unlink()
    provenance, record = last_run(work)
    assert changed(work) is None
    with pytest.raises(InputError, match=r"the text is gone \(second/text\)"):
        provenance.verified(record.input("text"), "the text")
    (work / "text").write_text("two")
    assert changed(work) == work / "text"


def test_a_stage_that_is_up_to_date_writes_a_missing_record_and_follows_its_inputs(work):
    (work / "third/.bayesctx/third.provenance").write_text('{"version": 1, "inputs": 3}')
    assert last_run(work)[1] is None
    shutil.copytree(work / "second", work / "other")
    copy(work / "other/text", work / "third")
    assert last_run(work)[1].input("text").path == work / "other/text"


def test_a_newer_record_is_refused(work):
    path = work / "second/.bayesctx/second.provenance"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(NewerFileError):
        changed(work)
