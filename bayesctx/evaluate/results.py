"""A work folder's table of results: every folder under ``systems`` is a row, and `best` is chosen on dev."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bayesctx.corpus.scoring_settings import ScoringSettings
from bayesctx.errors import InputError
from bayesctx.evaluate.rule import ScoringRule
from bayesctx.evaluate.scoring import ErrorReport, score_files
from bayesctx.formats.text import parse_count, read_lines, tsv_cells, write_tsv

RESULTS_FILE = "results.tsv"
BEST = "best"
SETS = ("dev", "test")
_HEADER = ("system", "set", "wer", "errors", "words", "hyp")
_FIRST = ("mono", "tri", "sss", "lda", "sat")  # the baselines, in the order they are built
_DECISIONS = ("none", "hard", "soft", "loglinear")


@dataclass(frozen=True)
class Result:
    """One line of results.tsv; `hyp` is relative to the work folder."""

    system: str
    set: str
    errors: int
    words: int
    hyp: str

    @property
    def wer(self) -> float:
        """In per cent."""
        return 100 * self.errors / self.words


def reference_of(work: Path, hyp: str, name: str) -> Path:
    """What a system's hypotheses for a set are scored against: its own ref.txt, or else the work folder's data."""
    own = (work / hyp).with_name("ref.txt")
    return own if own.is_file() else work / "data" / name


def score_system(work: Path, hyp: str, name: str) -> ErrorReport:
    """Score hypotheses for the set `name`, by the corpus's scoring rule."""
    return score_files(reference_of(work, hyp, name), work / hyp, rule=ScoringRule.beside(work / "data" / name))


def measure_of(work: Path) -> str:
    """The name of the error rate that a work folder's results give: WER, or CER if characters are counted."""
    return "CER" if ScoringSettings.load(work / "data").unit == "char" else "WER"


def system_names(work: Path) -> list[str]:
    """The folders of ``systems`` that hold hypotheses, in the order of the table."""
    return sorted({path.parts[-3] for path in work.glob("systems/*/*/hyp.txt")} - {BEST}, key=_table_order)


def hypothesis_files(work: Path, system: str) -> dict[str, str]:
    """The hypotheses that a system has, by set, as paths from the work folder."""
    return {name: hyp for name in SETS if (work / (hyp := f"systems/{system}/{name}/hyp.txt")).is_file()}


def collect_results(work: Path, stale: Collection[str] = ()) -> list[Result]:
    """Score every system but the `stale` ones, in the order of the table."""
    results = []
    for system in (each for each in system_names(work) if each not in stale):
        for name, hyp in hypothesis_files(work, system).items():
            total = score_system(work, hyp, name).total
            results.append(Result(system, name, total.errors, total.words, hyp))
    if not results and not stale:
        raise InputError("there is no systems/NAME/dev/hyp.txt here", work, remedy="Run a recipe's stage 7 first.")
    return results


def ranked_on_dev(work: Path, results: Sequence[Result]) -> list[str]:
    """The systems that cover all of dev and test, fewest dev errors first; of equals, the earlier in the table."""
    tested = {each.system for each in results if each.set == "test"}
    dev = [each for each in results if each.set == "dev" and reference_of(work, each.hyp, "dev").is_dir()]
    return [each.system for each in sorted(dev, key=lambda each: each.errors) if each.system in tested]


def with_best(results: Sequence[Result], system: str) -> list[Result]:
    """The results, and those of `system` again under the name `best`."""
    return [*results, *(replace(each, system=BEST) for each in results if each.system == system)]


def write_results(work: Path, results: Sequence[Result]) -> None:
    """Write results.tsv."""
    rows = [(each.system, each.set, f"{each.wer:.2f}", str(each.errors), str(each.words), each.hyp) for each in results]
    write_tsv(work / RESULTS_FILE, [_HEADER, *rows])


def read_results(work: Path) -> list[Result]:
    """Read results.tsv."""
    path, results = work / RESULTS_FILE, []
    if not path.is_file():
        raise InputError(f"there is no {RESULTS_FILE} here", work, remedy="Run 'bayesctx results' first.")
    for number, line in list(read_lines(path))[1:]:
        fields = tsv_cells(line)
        if len(fields) != len(_HEADER):
            raise InputError(
                f"this line has {len(fields)} fields, not 6", path, number, "Run 'bayesctx results' again."
            )
        errors, words = (parse_count(field, "a count", path, number) for field in fields[3:5])
        results.append(Result(fields[0], fields[1], errors, words, fields[5]))
    return results


def results_table(
    results: Sequence[Result], stale: Mapping[str, str] | None = None, measure: str = "WER"
) -> Iterator[str]:
    """Lines for a terminal: a row for each system, with dev and test side by side. `stale` rows have reasons."""
    cells = {(each.system, each.set): each for each in results}
    systems = list(dict.fromkeys(each.system for each in results))
    width = max(map(len, ["system", *systems, *(stale or ())]))
    yield f"{'system':<{width}}  dev {measure}  test {measure}"
    for system, reason in (stale or {}).items():
        yield f"{system:<{width}}  {'stale':>7}  {'stale':>8}  ({reason})"
    for system in systems:
        rates = [f"{cells[system, name].wer:.2f}" if (system, name) in cells else "-" for name in SETS]
        chosen = f"  ({Path(cells[system, 'dev'].hyp).parts[1]}, chosen on dev)" if system == BEST else ""
        yield f"{system:<{width}}  {rates[0]:>7}  {rates[1]:>8}{chosen}"


def _table_order(system: str) -> tuple[object, ...]:
    baseline, _, rest = system.partition("+")
    composition, _, decision = rest.partition(".")
    family, kind = re.split(r"\W", baseline)[0], decision.partition("-")[0]
    ranks = (_FIRST + (family,)).index(family), (_DECISIONS + (kind,)).index(kind)
    return ranks[0], baseline, composition, ranks[1], decision
