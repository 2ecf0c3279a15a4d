"""What a stored G2P model must hold."""

import numpy as np

from bayesctx.formats.bundle import Bundle
from bayesctx.formats.schema import HUGE, check_arrays, check_json, expect
from bayesctx.lm.checks import check_automaton


def check_g2p_model(bundle: Bundle) -> None:
    """The graphones are sorted by letter, and every string of them has a probability, so every search finds one."""
    check_json(bundle.meta, {"graphones": list[tuple[str, list[str]]], "start": int})
    letters, automaton = [letter for letter, _ in bundle.meta["graphones"]], bundle.under("automaton")
    expect(letters == sorted(letters), "its graphones are not sorted")
    check_arrays(bundle.outside("automaton"), {})
    check_automaton(automaton, len(letters), bundle.meta["start"])
    costs = (automaton[name] for name in ("cost", "backoff_cost", "final_cost"))
    expect(all(np.all(each <= HUGE) for each in costs), "some of its probabilities are zero")
