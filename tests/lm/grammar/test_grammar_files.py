"""The sentences and costs of each format, and what is refused."""

import itertools
import math
import random
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesctx.errors import InputError
from bayesctx.lang.lang import Lang
from bayesctx.lm.grammar import determinise, network
from bayesctx.lm.grammar.grammar import Grammar
from bayesctx.lm.grammar.sources import GrammarSource, compile_grammar, in_words_of

WORDS = "a b c x y new york don't café да 猫 seven".split()
LANG = Lang.from_entries([(word, "p") for word in WORDS], pause_probability=0.5, language="en")
STRINGS = [words for length in range(6) for words in itertools.product("abc", repeat=length)]
HEADER = "#JSGF V1.0;\ngrammar g;\n"


def compiled(path, text=None, rules=()):
    if text is not None:
        path.write_text(text, "utf-8")
    return compile_grammar(in_words_of(GrammarSource(path, rules).read(), LANG), LANG, "Add it.")


def sentences(grammar, longest=4):
    """The probability of each sentence, read from the arrays alone."""
    arrays, found, paths = grammar.arrays, {}, [(grammar.start, (), 0.0)]
    for state, words, cost in paths:
        if arrays.final_cost[state] < math.inf:
            found[" ".join(words)] = math.exp(-cost - arrays.final_cost[state])
        for arc in range(arrays.offsets[state], arrays.offsets[state + 1]) if len(words) < longest else ():
            paths.append((arrays.next_state[arc], (*words, grammar.words[arrays.word[arc]]), cost + arrays.cost[arc]))
    return found


@pytest.fixture
def path(tmp_path):
    return tmp_path / "g.gram"


def random_expansion(draw, rules, depth):
    """JSGF, and a regular expression of the same strings. `rules` has the latter for each rule that may be used."""
    kind = draw.randrange(7) if depth else draw.choice((0, 0, 1))
    if kind == 1 and rules:
        name = draw.choice(list(rules))
        return f"<{name}>", f"(?:{rules[name]})"
    if kind < 2:
        return (word := draw.choice("abc")) + draw.choice(("", "", " {tag}")), word
    (left, first), (right, second) = (random_expansion(draw, rules, depth - 1) for _ in range(2))
    return [
        (f"{left} {right}", first + second),
        (f"(/{draw.randint(1, 3)}/ {left} | /2/ {right})", f"(?:{first}|{second})"),
        (f"[{left}] {right}", f"(?:{first})?{second}"),
        (f"({left})+", f"(?:{first})+"),
        (f"{left} ({right})*", f"{first}(?:{second})*"),
    ][kind - 2]


def random_grammar(seed):
    draw, rules, lines = random.Random(seed), {}, []
    for name in ("inner", "outer", "top"):
        text, pattern = random_expansion(draw, rules, 2)
        if draw.random() < 0.3:
            text, pattern = f"{text} | c <{name}>", f"c*{pattern}"
        rules[name] = pattern
        lines.append(f"{'public ' * (name == 'top')}<{name}> = {text};\n")
    return HEADER + "".join(lines), rules["top"]


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_random_grammars_have_the_sentences_of_their_regular_expressions(tmp_path_factory, seed):
    text, pattern = random_grammar(seed)
    found = sentences(compiled(tmp_path_factory.getbasetemp() / "random.gram", text), 5)
    assert set(found) == {" ".join(words) for words in STRINGS if re.fullmatch(pattern, "".join(words))}


def pocketsphinx_sentences(path):
    """The `STRINGS` that lead through the automaton which PocketSphinx's compiler writes."""
    pocketsphinx = pytest.importorskip("pocketsphinx")
    pocketsphinx.set_loglevel("FATAL")
    jsgf = pocketsphinx.Jsgf(str(path))
    jsgf.build_fsg(jsgf.get_rule("g.top"), pocketsphinx.LogMath(), 1.0).writefile(str(path.with_suffix(".fsg")))
    rows = [line.split() for line in path.with_suffix(".fsg").read_text().splitlines()]
    arcs = [(row[1], row[2], "".join(row[4:])) for row in rows if row[0] == "TRANSITION"]
    start, final = (next(row[1] for row in rows if row[0] == key) for key in ("START_STATE", "FINAL_STATE"))
    reached = {}
    for words in STRINGS:
        states = {b for a, b, word in arcs if word == words[-1] and a in reached[words[:-1]]} if words else {start}
        while more := {b for a, b, word in arcs if not word and a in states} - states:
            states |= more
        reached[words] = states
    return {" ".join(words) for words in STRINGS if final in reached[words]}


def test_random_grammars_have_the_sentences_that_pocketsphinx_gives_them(path):
    for seed in range(30):
        assert set(sentences(compiled(path, random_grammar(seed)[0]), 5)) == pocketsphinx_sentences(path), seed


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ("public <s> = /3/ a b | /1.0e0f/ a c | /0/ unknown;", {"a b": 3 / 4, "a c": 1 / 4}),
        ("public <s> = /3/ a | b;", {"a": 3 / 4, "b": 1 / 4}),
        ("public <s> = a [b]; public <t> = c; <u> = x;", {"a": 1 / 4, "a b": 1 / 4, "c": 1 / 2}),
        ("public <s> = a b c+;", {"a b c": 1 / 2, "a b c c": 1 / 4}),
        ("public <s> = a b c x*;", {"a b c": 1 / 2, "a b c x": 1 / 4}),
        ("public <s> = /1/ a | /3/ a;", {"a": 3 / 4}),
        ("public <s> = a <NULL> b | <VOID> unknown | <NULL>;", {"a b": 1 / 3, "": 1 / 3}),
        ("public <s> = a b <t> <NULL> {x}; <t> = <NULL> | <g.s>;", {"a b": 1 / 2, "a b a b": 1 / 4}),
        ('public <s> = "New York" {a \\} ; "} {b} don\'t "<sil>" "";', {"New York don't": 1}),
        ("/** <t> = x; */ public <s> // x;\n = a /* | x */ 7;", {"a seven": 1}),
        ("public<s>=(a|b)c;;", {"a c": 1 / 2, "b c": 1 / 2}),
        ("public <a+(b)/c;> = <日本>; <日本> = 猫;", {"猫": 1}),
        ("public <s> = <r0>;" + "".join(f"<r{n}> = <r{n + 1}>;" for n in range(1500)) + "<r1500> = a;", {"a": 1}),
    ],
    ids=lambda value: str(value)[:40],
)
def test_jsgf_sentences_have_their_probabilities(path, rules, expected):
    assert sentences(compiled(path, HEADER + rules)) == pytest.approx(expected, rel=1e-3)


def test_rules_can_be_chosen_by_name(path):
    assert set(sentences(compiled(path, "public <s> = a; <t> = b; <u> = c;", ["t", "<g.u>"]))) == {"b", "c"}
    with pytest.raises(InputError, match=r"no rule <v>\. Choose from s, t, u"):
        compiled(path, rules=["v"])


def test_loops_whose_costs_drift_apart_still_compile_and_are_exact_on_short_sentences(path):
    grammar = compiled(path, "public <s> = a+ x | (a | b)+ y;")
    assert grammar.word_costs("aaaaay").sum() == pytest.approx(math.log(2) + 5 * math.log(4), abs=1e-3)
    assert grammar.accepts("a" * 99 + "x") and grammar.accepts("a" * 99 + "by") and not grammar.accepts("a" * 99 + "bx")


def test_imports_are_found_beside_the_file_or_in_their_package_s_folder(path):
    (path.parent / "com/acme").mkdir(parents=True)
    one, two = path.parent / "com/acme/one.gram", path.parent / "two.jsgf"
    one.write_text("grammar com.acme.one; import <two.*>; public <p> = a <q>; public <r> = x; <own> = x;")
    two.write_text("grammar two; import <g.s>; public <q> = b; public <r> = y;")
    imports = HEADER + "import <com.acme.one.*>;\nimport <two.r>;\n"
    assert set(sentences(compiled(path, imports + "public <s> = <p> <one.r> <two.q>;"))) == {"a b x b"}
    assert set(sentences(compiled(path, imports + "public <s> = <r> <com.acme.one.r>; <r> = c;"))) == {"c x"}
    assert GrammarSource(path).read().files == [path, one, two]
    for name, message in {"r": "imported twice", "one.own": "private", "q": "undefined"}.items():
        with pytest.raises(InputError, match=f"g.gram:5: the rule <{name}> is {message}"):
            compiled(path, imports + f"public <s> = <{name}>;")
    two.write_text("grammar two;\npublic <r> = unknown;")
    with pytest.raises(InputError, match=r"two\.jsgf:2: 'unknown' has no pronunciation"):
        compiled(path, "import <two.r>; public <s> = <r>;")


@pytest.mark.parametrize(
    ("declared", "codec", "word"),
    [
        ("ISO8859-1 fr", "latin-1", "café"),
        ("ISO8859_5", "iso8859-5", "да"),
        ("SJIS ja", "shift_jis", "猫"),
        ("JIS ja", "iso2022_jp", "猫"),
        ("ISO8859-1", "utf-8-sig", "café"),
        ("Unicode", "utf-16", "да"),
    ],
)
def test_the_header_names_the_encoding(path, declared, codec, word):
    path.write_bytes(f"#JSGF V1.0 {declared};\r\ngrammar g;\r\npublic <s> = {word};\r\n".encode(codec))
    assert compiled(path).words == (word,)


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("public <s> = a\n <digt>;\n<digit> = b;", ":4: the rule <digt> is undefined. Did you mean <digit>?"),
        ("public <s> = a;\n<unused> = <t>;", ":4: the rule <t> is undefined"),
        ("public <s> = c |\n a <s> b;", ":4: the rule <s> is not finite-state"),
        ("public <s> = c | <s> b;", ":3: the rule <s> is not finite-state"),
        ("public <s> = c | (a <s>)+;", ":3: the rule <s> is not finite-state"),
        ("public <s> = a <t>;\n<t> = <u> b;\n<u> = c | <s>;", ":4: the rule <s> is not finite-state"),
        ("public <s> = a\n zz |\n qq zz;", ":4: 'zz' has no pronunciation; nor has qq ("),
        ("import <none.*>;", ":3: the rule <none.*> is undefined: no file has the grammar 'none'"),
        ("import </a/b.*>;", ":3: '/a/b' is not a grammar's name"),
        ("public <s> = a;\n<s> = b;", ":4: the rule <s> is already defined, on line 3"),
        ("public <s> = a\n<t> = b;", ":4: the rule <s> runs on"),
        ("public <s> = a\n\n", ":3: expected ';', but found the end of the file"),
        ("public <s> = a | | b;", ":3: expected a word, a rule or a bracket, but found '|'"),
        ("public <s> = (a\n];", ":4: expected ')' for the '(' on line 3"),
        ("public <s> = a; /* b", ":3: this comment is not closed"),
        ("public <s> = /-1/ a | /2/ b;", ":3: '-1' is not a weight"),
        ("public <s> = /0/ a | /0/ b;", ":3: all of these alternatives have the weight 0"),
        ("public <s> = " + "(" * 500, ":3: brackets are nested"),
        ("<VOID> = a;", ":3: <VOID> cannot be defined"),
        ("<s> = a;", "no public rule"),
        ("public <s> = a <s>;", "no sentence of this grammar has a word"),
    ],
    ids=lambda value: value[:40],
)
def test_a_fault_is_named_by_its_line(path, rules, message):
    with pytest.raises(InputError, match=re.escape(message)):
        compiled(path, HEADER + rules)


@pytest.mark.parametrize(
    "rules",
    [
        "public <r0> = <r1> <r1>;" + "".join(f"<r{n}> = <r{n + 1}> <r{n + 1}>;" for n in range(1, 40)) + "<r40> = a;",
        "public <s> = (a | b)* a" + " (a | b)" * 40 + ";",
    ],
    ids=["copies", "subsets"],
)
def test_a_grammar_that_explodes_is_refused(path, rules, monkeypatch):
    for module in (network, determinise):
        monkeypatch.setattr(module, "MAX_ARCS", 2000)
    with pytest.raises(InputError, match="too large"):
        compiled(path, rules)


def test_phrases_are_read_as_running_text(tmp_path):
    grammar = compiled(tmp_path / "list.txt", "# places\nNew York, 7!\n\nnew  b\na\na\n")
    assert sentences(grammar) == pytest.approx({"New York seven": 1 / 3, "New b": 1 / 3, "a": 1 / 3}, rel=1e-3)
    assert grammar.accepts(["NEW", "b"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\n\nb zz\n", ":3: 'zz' has no pronunciation"),
        ("a\nb | c\n", ":2: this is a rule"),
        ("# nothing\n", "is empty"),
        ("\\data\\\nngram 1=3\n", "ARPA"),
        ("$digit = a | b;\n( <$digit> )", "HParse"),
        ("N=2 L=1\nI=0\nI=1 W=zz\nJ=0 S=0 E=1", ":3: 'zz' has no pronunciation"),
    ],
)
def test_other_files_faults(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        compiled(tmp_path / "file", text)


def test_an_htk_network_with_null_loops_and_nested_sub_lattices(tmp_path):
    text = """VERSION=1.0
        SUBLAT=either
        base=0 N=4 L=4
        I=0 W=!NULL\nI=1 W=a\nI=2 W=b\nI=3 W=!NULL
        J=0 S=0 E=1 l=0.75\nJ=1 S=0 E=2 l=0.25\nJ=2 S=1 E=3\nJ=3 S=2 E=3
        .
        S=pair
        N=2 L=1\nI=0 W=c\nI=1 L=either\nJ=0 S=0 E=1
        .
        N=6 L=7
        I=0 L=either\nI=1 W=!NULL\nI=2 W=!NULL\nI=3 L=pair\nI=4 W=sil\nI=5 W=SENT-END
        J=0 S=0 E=1\nJ=1 S=1 E=2\nJ=2 S=2 E=1\nJ=3 S=2 E=3 l=-1\nJ=4 S=3 E=1\nJ=5 S=2 E=4\nJ=6 S=4 E=5"""
    either = {"a": 0.75, "b": 0.25}
    expected = either | {f"{x} c {y}": either[x] * either[y] / math.e for x in either for y in either}
    assert sentences(compiled(tmp_path / "wdnet", text)) == pytest.approx(expected, rel=1e-3)


def test_a_network_from_hparse(shared):
    words = in_words_of(GrammarSource(shared / "formats/htk/wdnet.slf").read(), LANG)
    grammar = Grammar.of(determinise.determinise(words))
    assert grammar.accepts(["YES"]) and not grammar.accepts(["YES", "YES"]) and "SENT-END" not in grammar.words


def test_a_saved_grammar_is_the_same_and_can_be_taken_up_in_mid_sentence(path):
    compiled(path, "public <s> = a b [c x];").save(path.parent)
    grammar = Grammar.load(path.parent)
    assert set(sentences(grammar.after("a", may_stop_anywhere=False))) == {"b", "b c x"}
    assert set(sentences(grammar.after("ab", may_stop_anywhere=True))) == {"", "c", "c x"}
    assert [grammar.longest_sentence(words) for words in ("a", "abc", "abcx", "abx")] == [0, 2, 4, 2]
    assert set(sentences(grammar.or_nothing())) == {"", "a b", "a b c x"}
