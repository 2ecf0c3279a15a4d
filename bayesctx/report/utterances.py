"""Where the errors are: by speaker, and word by word in the utterances that a system mended or broke."""

from collections.abc import Iterator, Sequence

from bayesctx.evaluate.wer import AlignedPair, align_words
from bayesctx.report import plots
from bayesctx.report.markup import Block, Chart, Html, Table, code, joined, not_run, note, number, tag
from bayesctx.report.papers import PAPER
from bayesctx.report.run import Outcome, Run, System

_MOST_PLOTTED = 40  # speakers
_UNFOLDED = 4  # utterances of each kind
_ELEMENTS = {"S": "u", "I": "s"}


def speakers(run: Run, featured: System | None) -> Iterator[Block]:
    """The featured system beside its baseline, or else the best alone."""
    system = featured or run.best or run.named(run.systems)[0]
    baseline = run.baseline(system)
    outcomes = {
        each.name: each.outcomes[run.shown]
        for each in ([baseline, system] if baseline and run.reduction(system, baseline) else [system])
    }
    counts = {name: outcome.scores.by_speaker(outcome.speakers) for name, outcome in outcomes.items()}
    own, first = counts[system.name], next(iter(counts.values()))
    names = sorted((name for name in own if own[name].words), key=lambda name: -first[name].wer)
    if len(names) > 1:
        plotted = names[:_MOST_PLOTTED]
        caption = "Error rate of each speaker" if plotted == names else f"The {len(plotted)} hardest speakers"
        if len(counts) > 1:
            better, worse = (
                sum(sign * (first[name].errors - own[name].errors) > 0 for name in own) for sign in (1, -1)
            )
            caption += f". Of {len(own)}, {system.name} is better for {better} and worse for {worse}"
        series = {label: [each[name].wer for name in plotted] for label, each in counts.items()}
        yield Chart(
            "speakers", f"{caption}.", plots.dots(plotted, series, f"{run.shown.capitalize()} {run.measure} (%)")
        )
    rows = [
        [tag("bdi", name), number(own[name].words), *(number(each[name].wer, 1) for each in counts.values())]
        + [number(count) for count in (own[name].substitutions, own[name].deletions, own[name].insertions)]
        for name in names
    ]
    header = [
        "Speaker",
        f"{run.unit.capitalize()}s",
        *([f"Baseline {run.measure}"] if len(counts) > 1 else []),
        run.measure,
        "Sub",
        "Del",
        "Ins",
    ]
    yield Table(f"The errors of {system.name} on {run.shown}, by speaker.", header, rows)


def mended_and_broken(run: Run, featured: System | None, most: int) -> Iterator[Block]:
    """The utterances whose errors fell or rose, the largest changes first, and up to `most` of each."""
    if not featured or not (baseline := run.baseline(featured)):
        yield not_run("rescoring with a composition", PAPER)
        return
    before, after = (each.outcomes[run.shown] for each in (baseline, featured))
    old, new = before.scores.by_utterance, after.scores.by_utterance
    saved = {key: old[key].errors - new[key].errors for key in old}
    yield tag(
        "p",
        f"On {run.shown}, from ", code(baseline.name), " (before) to ", code(featured.name), " (after). ",
        "In what was said, ", tag("span", "mended", class_="mended"), " and ",
        tag("span", "broken", class_="broken"), " words are shaded. ",
        "In what was heard, a word is ", tag("u", "substituted"), ", ", tag("s", "inserted"), " or missing ",
        tag("span", class_="gap"), ".",
    )  # fmt: skip
    for title, sign, change in (("Mended", 1, "fewer"), ("Broken", -1, "more")):
        keys = sorted((key for key in saved if sign * saved[key] > 0), key=lambda key: -sign * saved[key])
        total = sign * sum(saved[key] for key in keys)
        yield tag(
            "h3",
            f"{title}: {len(keys):,} of {len(saved):,} utterances, with {total:,} {change} error{'s' * (total != 1)}",
        )
        cards = [_card(key, before, after) for key in keys[:most]]
        yield from cards[:_UNFOLDED]
        if folded := cards[_UNFOLDED:]:
            yield tag("details", tag("summary", f"The next {len(folded)}"), *folded)
        if len(keys) > most:
            yield note(f"Another {len(keys) - most:,} are left out; ", code("--utterances"), " raises the limit.")


def _card(key: str, before: Outcome, after: Outcome) -> Html:
    said = before.scores.references[key]
    old, new = (align_words(said, each.scores.hypotheses[key]) for each in (before, after))
    was_right, is_right = ([pair.kind == "C" for pair in pairs if pair.kind != "I"] for pairs in (old, new))
    reference = [
        word if was == now else tag("span", word, class_="mended" if now else "broken")
        for word, was, now in zip(said, was_right, is_right, strict=True)
    ]
    lines = {"said": reference, "before": [*map(_heard, old)], "after": [*map(_heard, new)]}
    errors = " → ".join(str(each.scores.by_utterance[key].errors) for each in (before, after))
    entries = (
        part for name, words in lines.items() for part in (tag("dt", name), tag("dd", _spaced(words), dir="auto"))
    )
    return tag("article", tag("h4", tag("bdi", key), " ", tag("small", f"errors: {errors}")), tag("dl", *entries))


def _heard(pair: AlignedPair) -> str:
    if pair.hypothesis is None:  # the style sheet draws the gap, so that copied text is only what was heard
        return tag("span", class_="gap", title=f"missing: {pair.reference}")
    if pair.kind == "C":
        return pair.hypothesis
    return tag(_ELEMENTS[pair.kind], pair.hypothesis, title=f"for: {pair.reference}" if pair.reference else "inserted")


def _spaced(words: Sequence[str]) -> Html:
    return joined([part for word in words for part in (" ", word)][1:])
