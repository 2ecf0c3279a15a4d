from bayesctx.align import band
from bayesctx.rescore import expand, pool
from bayesctx.search import decoder, second_pass
from bayesctx.system.rehearsal import rehearse


def test_a_rehearsal_reaches_the_slowest_kernels(monkeypatch):
    kernels = {"advance": decoder, "_apply_lm": second_pass, "_error_surface": pool, "_describe": expand}
    kernels, called = kernels | {"reachable_states": decoder, "_forward": band}, set()
    for name, module in kernels.items():
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, name=name, real=real: called.add(name) or real(*given))
    rehearse(3)
    assert called == set(kernels)
