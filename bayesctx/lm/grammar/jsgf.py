"""From a JSGF grammar and those that it imports to a word network.

A rule gets a copy in the network for each node that must follow it. In ``<digits> = <digit> [<digits>]``, the inner
<digits> is followed by the same node as the outer one, so they share a copy and right recursion becomes a loop. If a
rule meets itself with another node to follow, the copies would never end: it is not finite-state.
"""

import difflib
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from bayesctx.errors import InputError
from bayesctx.formats.text import quoted, some
from bayesctx.lm.grammar.jsgf_syntax import (
    NULL,
    VOID,
    Alternatives,
    Expansion,
    JsgfFile,
    Reference,
    Repeat,
    Rule,
    Series,
    Token,
    parse_jsgf,
)
from bayesctx.lm.grammar.network import END, START, WordNetwork

SUFFIXES = (".gram", ".jsgf", ".jsg")
_EITHER_WAY = math.log(2)  # the cost of skipping or not, and of repeating or not


def read_jsgf(path: Path, names: Sequence[str] = ()) -> WordNetwork:
    """The sentences of the rules with these names, or else of all the file's public rules, equally likely."""
    main = parse_jsgf(path)
    linker, rules = _Linker(main), _chosen_rules(main, names)
    network = WordNetwork([file.path for file in linker.files])
    expander = _Expander(network, linker.targets)
    for rule in rules:
        network.add_arc(START, expander.entry(_Call(rule, END, None, None)), math.log(len(rules)))
    expander.finish()
    return network


def _chosen_rules(file: JsgfFile, names: Sequence[str]) -> list[Rule]:
    wanted = [name.strip("<>").removeprefix(f"{file.name}.") for name in names]
    if unknown := [name for name in wanted if name not in file.rules]:
        raise InputError(f"there is no rule <{unknown[0]}>", file.path, remedy=f"Choose from {some(file.rules, 20)}.")
    rules = [rule for rule in file.rules.values() if (rule.name in wanted if wanted else rule.is_public)]
    if not rules:
        raise InputError(
            "this grammar has no public rule", file.path, remedy="Write 'public' before one, or give --rule."
        )
    return rules


class _Linker:
    """Reads every grammar that the main one leads to, and finds the rule that each reference means."""

    def __init__(self, main: JsgfFile) -> None:
        self.files = [main]
        self.targets: dict[Reference, Rule] = {}
        for file in self.files:  # The list grows meanwhile.
            imported = self._imported(file)
            for rule in file.rules.values():
                for reference in rule.references:
                    if reference.name not in (NULL, VOID):
                        self.targets[reference] = self._resolve(reference, file, imported)

    def _imported(self, file: JsgfFile) -> dict[Rule, JsgfFile]:
        imported: dict[Rule, JsgfFile] = {}
        for statement in file.imports:
            grammar, _, name = statement.name.rpartition(".")
            if not grammar:
                raise statement.place.error(f"<{name}> names no grammar", f"Write <{name}.*> or <{name}.RULE>.")
            source = self._grammar(grammar, statement, file)
            public = [rule for rule in source.rules.values() if rule.is_public]
            imported |= dict.fromkeys(public if name == "*" else [_public_rule(source, name, statement)], source)
        return imported

    def _resolve(self, reference: Reference, file: JsgfFile, imported: dict[Rule, JsgfFile]) -> Rule:
        """A local rule comes first, then an imported one. A name with its whole grammar's name needs no import."""
        grammar, _, name = reference.name.rpartition(".")

        def is_meant(source: JsgfFile) -> bool:
            return name in source.rules and grammar in ("", source.name, source.name.rpartition(".")[2])

        if is_meant(file):
            return file.rules[name]
        found = [rule for rule, source in imported.items() if rule.name == name and is_meant(source)]
        if len(found) > 1:
            names = " or ".join(f"<{imported[rule].name}.{name}>" for rule in found)
            raise reference.place.error(f"the rule <{reference.name}> is imported twice", f"Write {names}.")
        if found:
            return found[0]
        if not grammar:
            raise _undefined(reference, [*file.rules, *(rule.name for rule in imported)])
        source = next((each for each in imported.values() if is_meant(each)), None)
        return _public_rule(source or self._grammar(grammar, reference, file), name, reference)

    def _grammar(self, name: str, reference: Reference, user: JsgfFile) -> JsgfFile:
        """The grammar a.b.c is in a/b/c.gram, a.b.c.gram or c.gram, beside its user or the main file."""
        if known := next((file for file in self.files if file.name == name), None):
            return known
        if not re.fullmatch(r"[\w$-]+(\.[\w$-]+)*", name) or len(name.encode()) > 200:
            raise reference.place.error(f"{quoted(name)} is not a grammar's name", "Write it like com.acme.numbers.")
        folders = [user.path.parent, self.files[0].path.parent]
        packages = tuple(user.name.split(".")[:-1])
        if packages and (home := user.path.resolve().parent).parts[-len(packages) :] == packages:
            folders.append(home.parents[len(packages) - 1])  # Its own folder is a package's, so look from the top.
        stems = name.replace(".", "/"), name, name.rpartition(".")[2]
        candidates = (folder / f"{stem}{suffix}" for stem in stems for folder in folders for suffix in SUFFIXES)
        if not (path := next(filter(Path.is_file, candidates), None)):
            cause = f"the rule <{reference.name}> is undefined: no file has the grammar '{name}'"
            raise reference.place.error(cause, f"Put {stems[2]}{SUFFIXES[0]} beside this file.")
        if known := next((file for file in self.files if file.path.samefile(path)), None):
            return known
        self.files.append(parse_jsgf(path))
        return self.files[-1]


def _public_rule(source: JsgfFile, name: str, reference: Reference) -> Rule:
    if not (rule := source.rules.get(name)):
        raise _undefined(reference, source.rules)
    if not rule.is_public:
        raise reference.place.error(f"the rule <{reference.name}> is private", f"Make it public, at {rule.place}.")
    return rule


def _undefined(reference: Reference, known: Iterable[str]) -> InputError:
    close = difflib.get_close_matches(reference.name.rpartition(".")[2], list(known), 1)
    remedy = f"Did you mean <{close[0]}>?" if close else "Define it, or import it."
    return reference.place.error(f"the rule <{reference.name}> is undefined", remedy)


class _Call(NamedTuple):
    """One copy of a rule."""

    rule: Rule
    following: int  # the node after it
    reference: Reference | None  # that first asked for it, or None for a rule that is a whole sentence
    caller: _Call | None  # the copy that holds that reference


class _Expander:
    """Adds rules to a network. It keeps a list of work to do, since rules may be nested deeper than Python's stack."""

    def __init__(self, network: WordNetwork, targets: dict[Reference, Rule]) -> None:
        self._network, self._targets = network, targets
        self._entries: dict[tuple[Rule, int], int] = {}
        self._copied: set[Rule] = set()
        self._pending: list[tuple[Expansion, int, int, float, _Call]] = []  # the arguments of `_add`

    def entry(self, call: _Call) -> int:
        """The first node of a rule's copy, which is made if it is new."""
        key = call.rule, call.following
        if key not in self._entries:
            if call.rule in self._copied:
                _refuse_recursion(call)
            self._copied.add(call.rule)
            self._entries[key] = self._network.add_node()
            self._pending.append((call.rule.body, self._entries[key], call.following, 0.0, call))
        return self._entries[key]

    def finish(self) -> None:
        """Add all that the entries lead to."""
        while self._pending:
            self._add(*self._pending.pop())

    def _add(self, expansion: Expansion, source: int, target: int, cost: float, call: _Call) -> None:
        """Join two nodes by an expansion's paths. None enters `source` or leaves `target`, so others can share them."""
        network, pending = self._network, self._pending
        match expansion:
            case Token(text, place):
                network.add_arc(source, target, cost, text, place)
            case Reference(name) if name == NULL:
                network.add_arc(source, target, cost)
            case Reference(name) if name != VOID:
                network.add_arc(source, self.entry(_Call(self._targets[expansion], target, expansion, call)), cost)
            case Alternatives(choices):
                pending += [(part, source, target, cost + own, call) for part, own in choices if own < math.inf]
            case Series(parts):
                said = [part for part in parts if not (isinstance(part, Reference) and part.name == NULL)] or parts[:1]
                nodes = [source, *(network.add_node() for _ in said[1:]), target]
                for at, part in enumerate(said):
                    pending.append((part, nodes[at], nodes[at + 1], 0.0 if at else cost, call))
            case Repeat(part, may_skip, may_repeat):
                if may_skip:
                    network.add_arc(source, target, cost := cost + _EITHER_WAY)
                if may_repeat:
                    first, last = network.add_node(), network.add_node()
                    network.add_arc(source, first, cost)
                    network.add_arc(last, first, _EITHER_WAY)
                    network.add_arc(last, target, _EITHER_WAY)
                    source, target, cost = first, last, 0.0
                pending.append((part, source, target, cost, call))


def _refuse_recursion(call: _Call) -> None:
    """Raise an error if a new copy of a rule lies within another, naming the reference that has words after it."""
    inner, culprit = call, None
    while (outer := inner.caller) is not None:
        if inner.following != outer.following:
            culprit = inner.reference
        if outer.rule is call.rule and culprit:
            cause = f"the rule <{call.rule.name}> is not finite-state: it recurs through <{culprit.name}> and goes on"
            raise culprit.place.error(cause, "A rule may recur only as its last item. Repeat with * or + instead.")
        inner = outer
