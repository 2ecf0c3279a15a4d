from bayesctx.search import second_pass, token_passing
from bayesctx.search.rehearsal import rehearse


def test_a_rehearsal_reaches_both_passes(monkeypatch):
    called = set()
    for module, name in ((second_pass, "_apply_lm"), (token_passing.Workspace, "reset")):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, name=name, real=real: called.add(name) or real(*given))
    rehearse(3)
    assert called == {"_apply_lm", "reset"}
