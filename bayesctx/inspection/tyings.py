"""How one phone's contexts share states, as text and as a drawing.

A decision tree is shown by its questions. Any other tying is shown as a network: the states, what each accepts, and
which can follow which.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.text import quoted, some
from bayesctx.inspection.drawing import Drawing
from bayesctx.inspection.facts import counted
from bayesctx.inspection.phone_sets import HIDDEN_NAME, among, offset_name, places_text, possible_phones, question_text
from bayesctx.lang.phones import PLACES, SILENCE
from bayesctx.model.acoustic_model import AcousticModel
from bayesctx.model.context import CENTRE, WIDTH
from bayesctx.model.hmnet import HMnet, factor_values, value_count
from bayesctx.model.interfaces import NO_SKIP, NO_STATE
from bayesctx.model.mixtures import GaussianMixtures
from bayesctx.model.tree import LEAF, DecisionTree
from bayesctx.system.parts import SYSTEM_FILE

_START, _END = -1, -2  # of a path through a network


@dataclass
class TyingView:
    """One phone's tying."""

    lines: list[str] = field(default_factory=list)
    drawing: Drawing = field(default_factory=Drawing)
    states: set[int] = field(default_factory=set)


def open_model(path: Path) -> AcousticModel:
    """A model file, a model's folder, or the first pass of a finished system."""
    return AcousticModel.load(path / "model" if (path / SYSTEM_FILE).is_file() else path)


def phone_number(model: AcousticModel, name: str, source: Path) -> int:
    """Letter case matters only where it tells two phones apart."""
    alike = [each for each in model.phones if each.casefold().strip("<>") == name.casefold()]
    if name not in model.phones and len(alike) != 1:
        remedy = f"Choose from: {some(model.phones, 200)}."
        raise InputError(f"this model has no phone {quoted(name)}", source, remedy=remedy)
    return model.phones.index(name if name in model.phones else alike[0])


def overview_lines(model: AcousticModel) -> Iterator[str]:
    """Each phone with its number of states."""
    width = max(map(len, ("phone", *model.phones)))
    yield f"{'phone':<{width}}  states"
    for phone, name in enumerate(model.phones):
        yield f"{name:<{width}}  {len(view_tying(model, phone).states):>6}"


def view_tying(model: AcousticModel, phone: int, position: int | None = None) -> TyingView:
    """The tying of one phone, or of a tree's one `position`, counted from 1."""
    view, tying = TyingView(), model.tying
    if not isinstance(tying, DecisionTree):
        if position:
            raise InputError("this model has no tree for each position", remedy="Leave out --position.")
        _add_network(view, model, phone)
        return view
    roots = [root for root in tying.roots[phone].tolist() if root != NO_STATE]
    if position and position > len(roots):
        raise InputError(f"{model.phones[phone]} has {counted(len(roots), 'position')}", remedy="Lower --position.")
    for number in [position] if position else range(1, len(roots) + 1):
        _add_tree(view, model, tying, phone, roots[number - 1], f"{model.phones[phone]}, position {number}")
    return view


def _add_tree(view: TyingView, model: AcousticModel, tree: DecisionTree, phone: int, root: int, title: str) -> None:
    """A question names only the phones that can still reach it, and one that is already decided is passed over."""
    by_phone = (possible_phones(tree.context, phone, at - CENTRE, len(model.phones)) for at in range(WIDTH))
    everything = {column: np.repeat(each, PLACES)[: 1 - PLACES] for column, each in enumerate(by_phone)}
    view.lines.append(title)
    waiting = [(root, everything, view.drawing.node([title], "title"), "", 1)]
    while waiting:
        node, possible, parent, answer, depth = waiting.pop()
        column, asked, yes, no = tree.nodes[node].tolist()
        if column == LEAF:
            view.states.add(asked)
            text = _state_text(model, asked)
            drawn = view.drawing.node(text.split(": "), "state")
        else:
            members = tree.sets[asked]
            sides = {"no": (no, possible[column] & ~members), "yes": (yes, possible[column] & members)}
            if len(reached := [child for child, left in sides.values() if left.any()]) == 1:
                waiting.append((reached[0], possible, parent, answer, depth))
                continue
            text = question_text(column - CENTRE, members, possible[column], model.phones)
            drawn = view.drawing.node([text], "question")
            waiting += [(at, possible | {column: left}, drawn, word, depth + 1) for word, (at, left) in sides.items()]
        view.lines.append("  " * depth + (f"{answer}: " if answer else "") + text)
        view.drawing.edge(parent, drawn, answer)


def _add_network(view: TyingView, model: AcousticModel, phone: int) -> None:
    count, offsets, name = len(model.phones), model.context.offsets, model.phones[phone]
    everything = np.zeros((1 + len(offsets), value_count(count)), np.bool_)
    everything[0, :PLACES] = True
    columns = [*range(count), -1]  # the last value is a hidden phone
    for factor, offset in enumerate(offsets, 1):
        everything[factor, columns] = possible_phones(model.context, phone, offset, count)
    net = model.tying
    accepts, steps = _hmnet_steps(net, phone, everything) if isinstance(net, HMnet) else _tried_steps(model, phone)

    def after(state: int) -> str:
        return " ".join("end" if each == _END else str(each) for each in sorted(steps[state]))

    view.drawing.is_sideways, view.states = True, set(accepts)
    view.lines.append(f"{name}: {counted(len(accepts), 'state')}; paths start at {after(_START)}")
    drawn = {_START: view.drawing.node([name], "title"), _END: view.drawing.node(["end"], "title")}
    for state, sets in sorted(accepts.items()):
        is_narrowed = np.any(everything & ~sets, axis=1).tolist()
        conditions = [f"centre is {places_text(sets[0, :PLACES])}"] if is_narrowed[0] else []
        for factor in (1 + np.flatnonzero(is_narrowed[1:])).tolist():
            phones = among(sets[factor, columns], everything[factor, columns], [*model.phones, HIDDEN_NAME])
            conditions.append(f"{offset_name(offsets[factor - 1])} {phones}")
        lines = [_state_text(model, state), *(conditions or ["any context"])]
        view.lines += [f"  {lines[0]}", *(f"    {line}" for line in lines[1:]), f"    then {after(state)}"]
        drawn[state] = view.drawing.node([*lines[0].split(": "), *lines[1:]], "state")
    for state in (_START, *sorted(accepts)):
        for following in sorted(steps[state]):
            view.drawing.edge(drawn[state], drawn[following])


_Network = tuple[dict[int, np.ndarray], dict[int, set[int]]]  # each state's sets (factors, values), and its successors


def _hmnet_steps(net: HMnet, phone: int, everything: np.ndarray) -> _Network:
    """A state follows another if some context is accepted by both, and by none between them."""
    accepts = {state: net.accepts[state] & everything for state in range(*net.offsets[phone : phone + 2])}
    accepts = {state: sets for state, sets in accepts.items() if sets.any(axis=1).all()}
    steps: dict[int, set[int]] = {}
    for state, sets in {_START: everything, **accepts}.items():
        steps[state], unclaimed = set(), sets[None]  # the contexts that have no next state yet, as products of sets
        for later in (each for each in accepts if each > state):
            meets = (unclaimed & accepts[later]).any(axis=2).all(axis=1)
            if meets.any():
                steps[state].add(later)
                unclaimed = np.concatenate([unclaimed[~meets], *_without(unclaimed[meets], accepts[later])])
        steps[state] |= {_END} if len(unclaimed) else set()
    return accepts, steps


def _without(products: np.ndarray, taken: np.ndarray) -> Iterator[np.ndarray]:
    """Products of sets (n, factors, values) less the product `taken`, as products that do not overlap."""
    for factor in range(len(taken)):
        part = products.copy()
        part[:, :factor] &= taken[:factor]
        part[:, factor] &= ~taken[factor]
        yield part[part[:, factor].any(axis=1)]


def _tried_steps(model: AcousticModel, phone: int) -> _Network:
    """For a table of triphones: try them all. A state's sets then hold every neighbour that it is ever used with."""
    count = len(model.phones)
    left, place, right = np.indices((count, PLACES, count)).reshape(3, -1)
    windows = np.full((len(left), WIDTH), SILENCE, np.int16)
    windows[:, CENTRE - 1 : CENTRE + 2] = np.column_stack([PLACES * left, PLACES * phone + place, PLACES * right])
    paths, values = model.tying.paths(windows), value_count(count)
    factors = factor_values(model.context.view(windows), model.context, values)
    accepts: dict[int, np.ndarray] = {}
    steps: dict[int, set[int]] = {}
    for state in np.unique(paths[paths != NO_STATE]).tolist():
        accepts[state] = np.zeros((factors.shape[1], values), np.bool_)
        accepts[state][np.arange(factors.shape[1]), factors[(paths == state).any(axis=1)]] = True
    for path in np.unique(paths, axis=0):
        states = path[path != NO_STATE].tolist()
        for state, following in zip([_START, *states], [*states, _END], strict=True):
            steps.setdefault(state, set()).add(following)
    return accepts, steps


def _state_text(model: AcousticModel, state: int) -> str:
    """Its size, and the frames that it lasts on average."""
    facts = [f"{1 / max(1 - float(model.self_loop[state]), 1e-6):.1f} frames"]
    if isinstance(model.outputs, GaussianMixtures):
        facts.insert(0, counted(len(model.outputs.of_state(state).weights), "Gaussian"))
    if (skips := model.tying.skips()) is not None and (skips[state, 1:] < NO_SKIP).any():
        facts.append("may skip")
    return f"state {state}: {', '.join(facts)}"
