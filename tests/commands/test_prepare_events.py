"""`mmnl prepare events`, as a command."""

from tests.test_docs import as_on_a_terminal, matches, shell, transcript


def test_the_recipe_prints_what_the_page_shows(tmp_path):
    steps = list(transcript("docs/clickstreams.md"))
    assert steps
    for command, shown in steps:
        printed = shell(as_on_a_terminal(command), tmp_path)
        assert matches(shown, printed), f"{command}\n{printed}"


def test_views_from_a_pipe_and_clicks_from_a_file_are_matched_in_silence(mmnl, tmp_path):
    (tmp_path / "clicks.csv").write_text("user,time,item\nann,70,jam\n")
    flags = "--columns", "user,time,items", "--item-separator", "space", "--choices", "clicks.csv"
    done = mmnl(
        "prepare", "events", "-", *flags, "--within", "1m", "--format", "csv", input="ann,10,tea jam\n"
    )
    assert done.stdout.decode() == "type,choice,assortment,time,position\nann,jam,tea|jam,10.0,1|2\n"
    assert not done.stderr
