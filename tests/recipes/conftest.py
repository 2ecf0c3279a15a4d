import pytest
from recipe_runs import options_for, recipe, write_corpora


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The options that suit the synthetic corpus, and an unbroken local run on it, to be read only."""
    folder = tmp_path_factory.mktemp("my data é")
    write_corpora(folder)
    recipe("librispeech", *options_for(folder), "--work", folder / "work", "--nj", 1, LC_ALL="C")
    return options_for(folder), folder / "work"
