"""What keeps tree growing quick for a large phone set must not change the trees."""

import itertools

import numpy as np
import pytest

from bayesctx.train.gmm.moments import run_moments, spread
from bayesctx.train.tying import grow_tree
from bayesctx.train.tying.phone_clusters import cluster_phones

FLOOR = np.full(3, 0.01)


@pytest.mark.parametrize("seed", range(3))
def test_the_clusters_are_those_of_trying_every_pair_at_every_step(seed):
    random = np.random.default_rng(seed)
    lengths = random.integers(1, 9, (14, 2)) * (np.arange(14) != seed)[:, None]  # One phone is never heard.
    frames = random.normal(size=(lengths.sum(), 3)) + np.repeat(random.normal(size=(28, 3)), lengths.ravel(), axis=0)
    moments = run_moments(frames, lengths, np.arange(28), 28).reshape(14, 2, 7)

    def cost(phones):
        return spread((moments[list(phones)] / moments[list(phones), :, :1]).sum(axis=0), FLOOR).sum()

    expected = [(phone,) for phone in range(14)]
    alive = set(expected) - {(seed,)}
    while len(alive) > 2:
        a, b = min(itertools.combinations(alive, 2), key=lambda pair: cost(sum(pair, ())) - sum(map(cost, pair)))
        expected.append(tuple(sorted(a + b)))
        alive = alive - {a, b} | {expected[-1]}
    assert [tuple(np.flatnonzero(members)) for members in cluster_phones(moments, FLOOR)] == expected


def test_phones_that_share_a_shard_get_the_same_model(tiny_work, tmp_path, cli, monkeypatch):
    for shards in (3, 64):
        monkeypatch.setattr(grow_tree, "_MOST_SHARDS", shards)
        options = "--nj", 1, "--config", tiny_work / "data/settings.toml", "--seed", 1
        folders = tiny_work / "data/train", tiny_work / "tri", tmp_path / str(shards)
        assert cli("train-component", *options, "L3", *folders)[0] == 0
    assert (tmp_path / "3/model.npz").read_bytes() == (tmp_path / "64/model.npz").read_bytes()
