import shutil
from pathlib import Path

import pandas as pd
import pytest

import pymc_microcluster as pmc
from _pymc_microcluster_cli._messages import in_flags

#: The input, answers, checkpoint and output of a run that gave its answers to the fit as rules.
STORED = Path(__file__).parent / "stored"
RUN = "deduplicate in.csv -o new.csv --overwrite"
pytestmark = pytest.mark.filterwarnings("ignore::pymc_microcluster.ConvergenceWarning")


@pytest.fixture(autouse=True)
def files(command):
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    table = pd.read_csv("in.csv")
    table.assign(Card=[None] * 38 + ["x", "x"]).to_csv("cards.csv", index=False)


def entities():
    labels = pd.read_csv("new.csv")["entity"]
    return labels.set_axis(labels.index + 2)


def test_rules_from_columns_combine_with_answers(command):
    line = "deduplicate cards.csv -o new.csv --overwrite --together card --checkpoint new.npz"
    for _ in range(2):
        status, out, _ = command(f"{line} --answers answers.csv --method look-alikes")
        assert status == 0 and "The method of comparison was look-alikes." in out
        assert entities()[2] == entities()[3] and entities()[40] == entities()[41]
    Path("no.csv").write_text("left,right,same\n40,41,no\n")
    err = command(f"{line} --answers no.csv --method look-alikes").err
    assert "The answers in no.csv cannot all hold" in err


def test_must_agree(command):
    assert command(f"{RUN} --must-agree Surname,town").status == 0
    values = pd.read_csv("new.csv").groupby("entity")[["surname", "town"]].nunique()
    assert values.max(axis=None) == 1 and len(values) < 40
    err = command(f"{RUN} --must-agree surname --answers answers.csv").err
    assert "The answers in answers.csv cannot all hold" in err
    assert "Error: --together joins" in command(f"{RUN} --must-agree surname --together town").err


def test_answers_go_through_update_so_a_checkpoint_serves_any_of_them(command):
    command(f"{RUN} --checkpoint new.npz --save first.npz")
    assert command(f"{RUN} --checkpoint new.npz --answers answers.csv --save told.npz").status == 0
    expected = pmc.load("first.npz").update([[2, 3]], [[4, 5]], draws=30, tune=20)
    assert pmc.load("told.npz").idata.posterior["z"].equals(expected.idata.posterior["z"])


def test_a_checkpoint_that_began_with_the_answers_goes_on(command):
    line = f"{RUN} --checkpoint run.npz --answers answers.csv"
    assert command(line).status == 0
    assert Path("new.csv").read_text() == Path("out.csv").read_text()
    status, _, err = command(f"{line} --draws 40")
    assert status == 0 and "begun by an earlier release" in err


def test_unsure_answers_may_be_overruled(command, monkeypatch):
    Path("a.csv").write_text("left,right,same\n2,3,yes\n3,4,yes\n2,4,no\n")
    monkeypatch.setattr("builtins.input", lambda prompt: "y")
    assert command(f"{RUN} --answers a.csv --reliability 0.6 --ask 1").status == 0
    assert entities()[2] != entities()[3] and len(pd.read_csv("a.csv")) == 4
    assert "--reliability is 0.3" in command(f"{RUN} --answers a.csv --reliability 0.3").err
    assert "needs --ask or" in command(f"{RUN} --reliability 0.9").err


def test_nothing_is_sampled_between_questions(command, monkeypatch):
    events, update = [], pmc.DeduplicationResult.update

    def reply(prompt):
        events.append("asked")
        return "n" if len(events) < 8 else "q"

    monkeypatch.setattr("builtins.input", reply)
    monkeypatch.setattr(
        pmc.DeduplicationResult,
        "update",
        lambda *given, **named: events.append("sampled") or update(*given, **named),
    )
    status, _, err = command(f"{RUN} --ask 20 --save new.npz")
    assert status == 0 and events.index("sampled") == 8 and "stopped" not in err
    assert pmc.load("new.npz").idata.posterior.sizes["draw"] == 30


@pytest.mark.parametrize(
    ("argument", "flag"),
    [
        ("method='look-alikes'", "--method look-alikes"),
        ("shared=['town', 'last name']", "--shared 'town,last name'"),
        ("shared=[]", "--shared ''"),
        ("fields={'a': 'text', 'b': 'ignore'}", "--fields a=text,b=ignore"),
    ],
)
def test_a_doubt_names_flags(argument, flag):
    doubt = f"Settle it with update(together=[[2, 5]]) or update(apart=[[2, 5]]), or {argument}."
    assert in_flags(doubt) == f"Settle it with --ask or --answers, or {flag}."


def test_only_shared_may_name_no_column(command):
    assert command(f"{RUN} --shared '' --save new.npz").status == 0
    assert pmc.load("new.npz").settings["shared"] == []
    assert "--must-agree names ''" in command(f"{RUN} --must-agree ''").err


def test_ids_last_from_one_output_to_the_next(command):
    table = pd.read_csv("in.csv").assign(entity="mine")
    ids = 100 + table.index.to_series().replace({1: 50, 5: 6})
    ids[0] = 500
    table.assign(entity_2=ids, confidence=1).iloc[::-1].to_csv("new.csv", index=False)
    table[:-1].to_csv("next.csv", index=False)
    line = "deduplicate next.csv -o new.csv --previous new.csv --changes changes.csv --overwrite"
    status, out, err = command(f"{line} --answers answers.csv")
    assert status == 0 and "Entities since new.csv: " in out, err
    found, changes = pd.read_csv("new.csv"), pd.read_csv("changes.csv")
    assert found["entity_2"][0] == found["entity_2"][1] < 500 and (found["next_entity"] > 500).all()
    assert {150, 500} <= set(changes["previous"][changes["entity"] == found["entity_2"][0]])
    untouched = ~ids[:-1].isin(changes["previous"])
    assert untouched.any() and found["entity_2"][untouched].equals(ids[:-1][untouched])


def test_merged_rows_keep_their_cells_and_follow_the_preferred_source(command):
    Path("a.csv").write_text("card;name;due\n01;Ann Lee;1,50\n02;Bo Roy;\n")
    Path("b.csv").write_text("card;name;due\n01;Ann Smith;9,00\n03;Cy Day;2,25\n")
    line = "deduplicate a.csv b.csv -o new.csv --together card --entities one.csv --overwrite"
    for prefer, row in ("a.csv,b.csv", "0;01;Ann Lee;1,50"), ("Due", "0;01;Ann Smith;9,00"):
        assert command(f"{line} --method cells --prefer {prefer}").status == 0
        lines = Path("one.csv").read_text().splitlines()
        assert lines == ["entity;card;name;due", row, "1;02;Bo Roy;", "2;03;Cy Day;2,25"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--prefer town", "needs --entities"),
        ("--entities one.csv --prefer twon", "--prefer names 'twon'"),
        ("--entities one.csv --prefer town", "--prefer names the column 'town', which holds"),
        ("--changes changes.csv", "needs --previous"),
        ("--previous cards.csv", "has no column entity"),
        ("--previous cards.csv --pairs cards.csv", "which is also --previous"),
    ],
)
def test_flags_that_cannot_work_are_refused(command, flags, message):
    assert message in command(f"{RUN} {flags}").err
