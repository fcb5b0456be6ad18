import time

from twin.support import processes


def test_a_child_finds_what_its_parent_finds(tmp_path, monkeypatch):
    (tmp_path / "beside_the_scenario.py").write_text("def greet(*words):\n    print(words)\n")
    monkeypatch.syspath_prepend(tmp_path)
    from beside_the_scenario import greet

    with processes.ending(processes.start(greet, "it's", True)) as child:
        assert child.stdout.readline().strip() == b"""("it's", True)"""


def test_a_child_may_leave_by_itself_when_its_input_closes():
    child = processes.start("base64", "-e")
    assert processes.end(child, 60) == 0


def test_a_child_that_stays_is_killed():
    child = processes.start(time.sleep, 600)
    assert processes.end(child, 0.05) != 0
    assert child.stdin.closed
    assert child.stdout.closed
