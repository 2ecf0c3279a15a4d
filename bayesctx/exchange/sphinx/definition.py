"""A Sphinx model's ``mdef``, in text or binary: the tied states of each phone and triphone."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bayesctx.errors import InputError
from bayesctx.formats.sphinx_binary import SphinxFile
from bayesctx.formats.text import parse_count, quoted, read_lines
from bayesctx.lang.lang import MAX_PHONE_SET
from bayesctx.lang.phones import ALONE, BEGIN, END, INSIDE
from bayesctx.model.checks import LONGEST_PATH

_PLACES = {"i": INSIDE, "b": BEGIN, "e": END, "s": ALONE}  # in the order of their numbers in the binary form
_BYTE_ORDERS = {b"BMDF": "<", b"FDMB": ">"}
_PHONE = np.dtype([("sequence", "u4"), ("matrix", "u4"), ("about", "u1", 4)])
_TREE_NODE_BYTES = 8
_COPY_AGAIN = "Copy the model again."


class Definition(NamedTuple):
    """Its N rows are the P phones with no context, and then the triphones."""

    phones: list[str]
    is_filler: np.ndarray  # (P,)
    contexts: np.ndarray  # (N - P, 4) a triphone's place in its word, its phone, and those to its left and right
    matrices: np.ndarray  # (N,) each row's transition matrix
    states: np.ndarray  # (N, states in a phone)
    state_count: int

    @property
    def centres(self) -> np.ndarray:
        """(N,) each row's phone."""
        return np.append(np.arange(len(self.phones)), self.contexts[:, 1])


def read_definition(path: Path) -> Definition:
    """Read either form."""
    file = SphinxFile(path)
    found = _read_binary(file) if file.data[:4] in _BYTE_ORDERS else _read_text(path)
    names = found.phones
    file.expect(0 < len(names) < MAX_PHONE_SET and len(set(names)) == len(names), "its phones are none, or repeated")
    file.expect(all(name.split() == [name] for name in names), "a phone has no name")
    file.expect(0 < found.states.shape[1] <= LONGEST_PATH, f"a phone has no states, or more than {LONGEST_PATH}")
    file.expect(found.states.max() < found.state_count, "a phone has a state that the model lacks")
    file.expect(np.all(found.contexts[:, 1:] < len(names)), "a triphone names a phone that the model lacks")
    return found


def _read_binary(file: SphinxFile) -> Definition:
    file.order = _BYTE_ORDERS[file.take(4)]
    version, description_bytes = file.counts(2)
    file.expect(version <= 1, f"it has version {version}")
    file.take(description_bytes)
    phone_count, row_count, length, _, state_count, _, sequence_count, _, tree_nodes, _ = file.counts(10)
    file.expect(length and phone_count <= min(row_count, 256), "its phones are too many, or of different lengths")
    start = file.at
    phones = [file.until(b"\0").decode(errors="replace") for _ in range(phone_count)]
    file.take((start - file.at) % 4 + _TREE_NODE_BYTES * tree_nodes)  # The tree only indexes the rows after it.
    rows = file.array(_PHONE, row_count)
    file.expect(file.counts(1) == [sequence_count * length], "its sizes disagree")
    sequences = file.array(np.uint16, sequence_count, length)
    contexts = rows["about"][phone_count:].astype(np.int64)
    is_sound = np.all(rows["sequence"] < sequence_count) and np.all(contexts[:, 0] < len(_PLACES))
    file.expect(is_sound and length <= LONGEST_PATH, "a triphone has no states, or no place in a word")
    contexts[:, 0] = np.array(list(_PLACES.values()))[contexts[:, 0]]
    states, is_filler = sequences[rows["sequence"]].astype(np.int64), rows["about"][:phone_count, 0] != 0
    return Definition(phones, is_filler, contexts, rows["matrix"].astype(np.int64), states, state_count)


def _read_text(path: Path) -> Definition:
    """After the version and some counts, each line is ``phone left right place kind matrix state ... N``."""
    lines = ((number, line.split()) for number, line in read_lines(path) if not line.startswith("#"))
    number, fields = next(lines, (1, []))
    if fields != ["0.3"]:
        raise InputError("this is not a Sphinx model definition of version 0.3", path, number, _COPY_AGAIN)
    counts, ids = dict[str, int](), dict[str, int]()
    fillers, contexts, rows = list[bool](), list[list[int]](), list[list[int]]()
    for number, fields in lines:
        if len(fields) == 2 and not rows:
            counts[fields[1]] = parse_count(fields[0], fields[1], path, number)
            continue
        if len(fields) < 8 or fields[-1] != "N" or (rows and len(fields) != len(rows[0]) + 6):
            cause = f"{quoted(' '.join(fields))} is not a phone with as many states as the others"
            raise InputError(cause, path, number, _COPY_AGAIN)
        if fields[1:4] == ["-"] * 3 and not contexts and fields[0] not in ids:
            ids[fields[0]] = len(ids)
            fillers.append(fields[4] == "filler")
        elif fields[3] in _PLACES and all(name in ids for name in fields[:3]):
            contexts.append([_PLACES[fields[3]], *(ids[name] for name in fields[:3])])
        else:
            cause = f"{quoted(' '.join(fields[:4]))} is neither a new phone nor a triphone of those above"
            raise InputError(cause, path, number, _COPY_AGAIN)
        rows.append([parse_count(field, "a matrix or state", path, number) for field in fields[5:-1]])
    if not rows or [counts.get("n_base"), counts.get("n_tri")] != [len(ids), len(contexts)]:
        cause = f"this lists {len(ids)} phones and {len(contexts)} triphones, which is not what its header says"
        raise InputError(cause, path, remedy=_COPY_AGAIN)
    table, triphones = np.array(rows, np.int64), np.array(contexts, np.int64).reshape(-1, 4)
    return Definition(list(ids), np.array(fillers), triphones, table[:, 0], table[:, 1:], counts.get("n_tied_state", 0))
