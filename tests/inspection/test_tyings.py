"""What is printed is read back, and must lead every context to the states that the model itself gives."""

import itertools
import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from bayesctx.inspection.tyings import view_tying
from bayesctx.lang.phones import PLACES
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, TRIPHONE, Context
from bayesctx.model.hmnet import HMnet
from bayesctx.model.tree import LEAF, DecisionTree
from bayesctx.model.triphone_table import TriphoneTable, triphone_keys

OFFSETS = {"2nd left": -2, "left": -1, "centre": 0, "right": 1}
PLACE_NAMES = ["a whole word", "word-initial", "word-internal", "word-final"]
OWN = 3


@pytest.fixture(scope="module")
def model(tiny_work):
    return AcousticModel.load(tiny_work / "tri")


def holds(condition, window, names):
    where, verb, rest = re.fullmatch(r"(.*?) (in|not in|is) (.*?)\??", condition).groups()
    phone, place = divmod(int(window[CENTRE + OFFSETS[where]]), PLACES)
    if verb == "is":
        return phone >= 0 and PLACE_NAMES[place] in rest.split(" or ")
    spellings = {names[phone], f"{names[phone]}_{'SBIE'[place]}"} if phone >= 0 else {"<unseen>"}
    return spellings.isdisjoint(rest.strip("{}").split()) == (verb == "not in")


def descend(lines, window, names):
    """The states that the printed trees give."""
    path = []
    for at in (number + 1 for number, line in enumerate(lines) if ", position " in line):
        while not (state := re.search(r"state (\d+):", lines[at])):
            indent, question = re.fullmatch(r"( +)(?:yes: |no: )?(.*)", lines[at]).groups()
            start = f"{indent}  {'yes' if holds(question, window, names) else 'no'}: "
            at = next(number for number in range(at + 1, len(lines)) if lines[number].startswith(start))
        path.append(int(state[1]))
    return path


def windows_for(model, phone):
    windows = np.random.default_rng(phone).integers(0, PLACES * len(model.phones), (200, 7)).astype(np.int16)
    windows[:, CENTRE] = PLACES * phone + windows[:, CENTRE] % PLACES
    return windows


def random_tree(count, seed):
    """Questions about phones, about places, and about both at once, in a context that often hides a neighbour."""
    random = np.random.default_rng(seed)
    by_phone, by_place = np.repeat(random.random((4, count)), PLACES, 1), np.tile(random.random((4, PLACES)), count)
    sets = np.pad(np.vstack([by_phone, by_place, random.random((4, PLACES * count))]) < 0.5, ((0, 0), (0, 1)))
    sets[::3, -1] = True
    nodes = [(random.integers(1, 5), random.integers(12), 2 * at + 1, 2 * at + 2) for at in range(31)]
    nodes += [(LEAF, state, 0, 0) for state in range(32)]
    return DecisionTree(Context("wide", (-2, -1, 1), 1), np.zeros((count, 1), np.int32), sets, np.int32(nodes))


@pytest.mark.parametrize("seed", [None, 0, 1, 2])
def test_the_printed_questions_lead_to_the_models_states(model, seed):
    model = model if seed is None else replace(model, tying=random_tree(len(model.phones), seed))
    for phone in (0, 2, OWN):
        lines, windows = view_tying(model, phone).lines, windows_for(model, phone)
        printed = [descend(lines, window, model.phones) for window in model.context.view(windows)]
        assert printed == model.tying.paths(windows).tolist()


def network_of(lines):
    """Each state's conditions, and every step from a state to the next."""
    conditions, steps = {}, {("start", state) for state in lines[0].split("start at ")[1].split()}
    for block in "\n".join(lines).split("\n  state ")[1:]:
        head, *middle, last = (line.strip() for line in block.split("\n"))
        conditions[state := head.split(":")[0]] = [line for line in middle if line != "any context"]
        steps |= {(state, following) for following in last.split()[1:]}
    return conditions, steps


@pytest.mark.parametrize("kind", ["hmnet", "table"])
def test_a_network_has_exactly_the_steps_of_its_paths(model, kind):
    count, random = len(model.phones), np.random.default_rng(1)
    left, place, right = np.indices((count, PLACES, count)).reshape(3, -1)
    if kind == "hmnet":
        accepts = random.random((9, 3, count + 1)) < 0.75
        accepts[4] = True
        tying = HMnet(TRIPHONE, 9 * (np.arange(count + 1) > OWN), accepts, np.full(count, 9))
    else:
        keys = np.sort(triphone_keys(np.full(len(left), OWN), place, left, right))
        sequences = np.int32([[0, 1, 2], [3, 1, 4], [3, 5, -1]])
        tying = TriphoneTable(TRIPHONE, keys, (keys & 0xFFFF) % 3, np.zeros(count, np.int32), sequences)
    windows = np.zeros((len(left), 7), np.int16)
    windows[:, 2:5] = np.column_stack([PLACES * left, PLACES * OWN + place, PLACES * right])
    paths = [[str(state) for state in path if state >= 0] for path in tying.paths(windows)]
    conditions, steps = network_of(view_tying(replace(model, tying=tying), OWN).lines)
    assert steps == {step for path in paths for step in itertools.pairwise(["start", *path, "end"])}
    for window, path in zip(windows, paths, strict=True):
        accepting = {key for key in conditions if all(holds(each, window, model.phones) for each in conditions[key])}
        assert accepting == set(path)


def test_the_subcommand(model, tiny_work, tmp_path, cli, monkeypatch):
    tri = tiny_work / "tri"
    counts = dict(line.split() for line in cli("show-tree", tri)[1].splitlines()[1:])
    assert tuple(counts) == model.phones and sum(map(int, counts.values())) == model.state_count
    text, drawn = cli("show-tree", tri, "A")[1], cli("show-tree", "--dot", tri, "a")[1]
    assert text.count("state ") == drawn.count("state ") == int(counts["a"])
    assert drawn.count(" -> ") == text.count("\n") - 3
    assert cli("show-tree", "--out", tmp_path / "a.dot", tri, "a")[1] == ""
    assert (tmp_path / "a.dot").read_text() == drawn
    assert (
        cli("show-tree", "--position", 2, tri, "a")[1]
        == text[text.index("a, position 2") : text.index("a, position 3")]
    )
    monkeypatch.setenv("PATH", str(tmp_path))
    for arguments, cause in {
        ("x",): "Choose from: <sil>, <spn>, a,",
        ("a", "--position", 4): "has 3 positions",
        ("a", "--out", tmp_path / "a.gif"): ".svg",
        ("a", "--out", tmp_path / "a.png"): "Install Graphviz",
        ("--dot",): "Give the PHONE",
    }.items():
        status, _, said = cli("show-tree", tri, *arguments)
        assert status and cause in said
    assert [path.name for path in tmp_path.iterdir()] == ["a.dot"]


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_graphviz_draws_any_phones_name_as_it_is(model, tmp_path):
    name = 'r\\"&lt;ʃ'
    renamed = replace(model, phones=(*model.phones[:OWN], name, *model.phones[OWN + 1 :]))
    view_tying(renamed, OWN).drawing.write(tmp_path / "tree.svg")
    assert f"{name}, position 1" in ElementTree.parse(tmp_path / "tree.svg").getroot().itertext()
