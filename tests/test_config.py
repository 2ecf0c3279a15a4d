import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesctx.config import Config, defaults
from bayesctx.errors import InputError

CLEAN = "# mine\n[lm]\norder = 4\n\n[bootstrap]\nlevel = 0.9\n"


def load(folder, content):
    (folder / "mine.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Config.load([folder / "mine.toml"])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_overrides_only_what_it_names(tmp_path, encoding):
    config, shipped = load(tmp_path, CLEAN.replace("\n", "\r\n").encode(encoding)), Config.load()
    assert config["lm"] == shipped["lm"] | {"order": 4} != shipped["lm"]
    assert config["bootstrap"]["level"] == 0.9


def test_whole_numbers_serve_as_floats_and_open_tables_take_new_keys(tmp_path):
    config = load(tmp_path, "bootstrap.level = 1\n[contexts]\nMine = { offsets = [3] }\n")
    assert repr(config["bootstrap"]["level"]) == "1.0" and config["contexts"]["Mine"] == {"offsets": [3]}


@pytest.mark.parametrize(
    ("content", "line", "message"),
    [
        ("\n[LM]\norder = 2\n", 2, "Did you mean 'lm'"),
        ("# order = 2\norder = 2\n", 2, "not a table"),
        ("[lm]\nordre = 2\n", 2, "Did you mean 'order'"),
        ("[lm]\norder = 2\n[bootstrap]\norder = 2\n", 4, "has no 'order'"),
        ('[lm]\norder = "2"\n', 2, "wrong kind"),
        ("\nlm = { order = true }\n", 2, "wrong kind"),
        ("lm.order = 2.5\n", 1, "wrong kind"),
        ('[lexicon]\nsilence_phones = ["sil", 2]\n', 2, "an item of"),
        ("[bootstrap]\nlevel = nan\n", 2, "not a number"),
        ("[bootstrap]\nlevel = inf\n", 2, "too large"),
        ("[bootstrap]\nlevel = 0,9\n", 2, "not valid TOML"),
        pytest.param("[bootstrap]\nlevel = " + "9" * 400, 2, "too large", id="long number"),
        pytest.param("[bootstrap]\nlevel = " + "9" * 5000, None, "not valid TOML", id="endless number"),
        pytest.param("a = " + "[" * 5000, None, "not valid TOML", id="endless brackets"),
    ],
)
def test_refusals_name_the_line(tmp_path, content, line, message):
    with pytest.raises(InputError, match=message) as refusal:
        load(tmp_path, content)
    assert refusal.value.line == line


@settings(max_examples=150)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 5), st.text("[]{}=.,\"'\n 1e", max_size=4).map(str.encode) | st.binary()
)
def test_damage_gives_a_clear_error_or_sound_settings(tmp_path_factory, place, length, noise):
    try:
        config = load(tmp_path_factory.getbasetemp(), CLEAN[:place].encode() + noise + CLEAN[place + length :].encode())
    except InputError as error:
        assert error.path and error.remedy
    else:
        assert type(config["lm"]["order"]) is int and type(config["bootstrap"]["level"]) is float


def test_every_plain_setting_has_help():
    tables, comments = defaults()
    plain = [(table, key) for table in tables for key in tables[table] if not isinstance(tables[table][key], dict)]
    closed = [name for name in plain if not comments[name[0], ""].startswith("Open:")]
    assert closed and [name for name in closed if not comments[name]] == []


def test_a_recipe_s_defaults_lie_beneath_the_user_s_settings_and_do_not_count_as_given(tmp_path):
    (tmp_path / "recipe").write_text("[decode]\nbeam = 14\nlm_weight = 12\n")
    (tmp_path / "user").write_text("[decode]\nbeam = 13\n")
    config = Config.load([tmp_path / "user"], beneath=[tmp_path / "recipe"]).override({"decode": {"max_arcs": 9}})
    assert config.given("decode") == {"beam": 13, "max_arcs": 9} and config["decode"]["lm_weight"] == 12


def test_a_file_may_replace_a_composition_of_the_defaults(tmp_path):
    (tmp_path / "mine.toml").write_text('[compositions]\ncontrol = [["L2", 1], ["R2", 1], ["C1", -1]]\n')
    assert Config.load([tmp_path / "mine.toml"])["compositions"]["control"] == [["L2", 1], ["R2", 1], ["C1", -1]]
