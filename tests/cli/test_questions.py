from pathlib import Path

import pandas as pd
import pytest

import pymc_microcluster as pmc
from _pymc_microcluster_cli._answers import Answers
from pymc_microcluster.tables.files._read import TableFile

CELLS = pd.DataFrame({"name": ["Ann", "Anne", "Bo", "Cy"], "town": "Ely"}, index=[2, 3, 4, 5])


def opened(path, cells, *, must_exist):
    file = TableFile(cells, cells, list(cells), cells.index.to_numpy(), {}, ",", [])
    return Answers([path], file, will_add=not must_exist)


def test_answers_outlast_ctrl_c_and_are_honoured_by_the_next_run(command, monkeypatch):
    def replying(*replies):
        def reply(prompt, left=iter(replies)):  # noqa: B008
            if isinstance(typed := next(left), str):
                return typed
            raise typed

        monkeypatch.setattr("builtins.input", reply)

    pmc.datasets.simulate_records(60, duplicates=0.4, random_seed=0).data.to_csv(
        "in.csv", index=False
    )
    replying("what?", "N", "s", "yes", KeyboardInterrupt)
    status, out, err = command("deduplicate in.csv -o out.csv --ask 20")
    assert status == 130 and "out.answers.csv" in err and "Question 4 of 20" in out
    assert pd.read_csv("out.answers.csv")["same"].tolist() == ["no", "yes"]
    assert not Path("out.csv").exists()

    replying("n", EOFError)
    assert command("deduplicate in.csv -o out.csv --ask 20").status == 0
    answers, entities = pd.read_csv("out.answers.csv"), pd.read_csv("out.csv")["entity"].to_numpy()
    linked = entities[answers["left"] - 2] == entities[answers["right"] - 2]
    assert linked.tolist() == [False, True, False]


def test_answers_follow_their_rows_when_the_table_changes(tmp_path):
    path = tmp_path / "answers.csv"
    answers = opened(path, CELLS, must_exist=False)
    answers.add((2, 3), True)
    answers.add((3, 4), False)
    turned = CELLS[::-1].set_axis(CELLS.index)
    assert opened(path, turned, must_exist=True).links() == {
        "together": [[5, 4]],
        "apart": [[4, 3]],
    }
    with pytest.warns(UserWarning, match="Left out 1 of the answers"):
        assert opened(path, CELLS.replace("Bo", "Di"), must_exist=True).known == {(2, 3): True}


def test_a_file_of_answers_may_be_written_by_hand(tmp_path):
    path = tmp_path / "answers.csv"
    path.write_text("same;left;right\nYes;2;3")
    opened(path, CELLS, must_exist=False).add((4, 5), False)
    assert path.read_text() == "same;left;right\nYes;2;3\nno;4;5\n"
    path.write_text("name,town\nAnn,Ely\n")
    with pytest.raises(ValueError, match="no file of answers"):
        opened(path, CELLS, must_exist=False)
