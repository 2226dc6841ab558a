from pathlib import Path

import pandas as pd
import pytest

import pymc_microcluster as pmc

CLASS = """No.,Name,Sex,Role,First,Second,Friends,Rivals,Lat,Lon
1,"Lee, Ann",f,driver,red,blue,"3,4",,50.1,8.1
2,Bo,m,driver,blue,red,,,50.2,8.2
3,Cy,m,cook,red,,1,5,50.3,8.3
4,Di,f,,blue,,,,50.4,8.4
5,Ed,m,cook,blue,,2,,50.5,8.5
6,Flo,m,,red,blue,,,50.6,8.6
"""
RUN = "groups in.csv -k red,blue -o out.csv --overwrite"


@pytest.fixture(autouse=True)
def files(command):
    Path("in.csv").write_text(CLASS)
    rows = "1,Flo,a,red\n2,Gus,a,red\n3,bo,b,blue\n4,Cy,b,blue\n5,Di,b,red\n"
    Path("last.csv").write_text("No.,Name,group,group_2\n" + rows)


@pytest.fixture
def passed(command, monkeypatch):
    """Return what a command line passes to form_groups."""
    calls = []

    def stop(table, **arguments):
        calls.append(arguments)
        raise ValueError("far enough")

    def passed(flags):
        assert "far enough" in command(f"{RUN} {flags}").err
        return calls.pop()

    monkeypatch.setattr(pmc, "form_groups", stop)
    return passed


@pytest.mark.parametrize(
    ("flags", "value"),
    [
        ("--choices first --choices second", ["First", "Second"]),
        ("--wishes friends,rivals=-2", {"Friends": 1, "Rivals": -2}),
        (
            "--quotas role=driver:1.. --quotas role=cook:..2",
            {"Role": {"driver": (1, None), "cook": (None, 2)}},
        ),
        ("--quotas role:1 --quotas sex:0..2", {"Role": (1, 1), "Sex": (0, 2)}),
        ("--never-alone sex=f,role", {"Sex": ["f"], "Role": None}),
        ("--importance met-before=2,sex=0.5", {"met_before": 2, "Sex": 0.5}),
        ("--coordinates lat,lon", ["Lat", "Lon"]),
        ("--met-before first,second", ["First", "Second"]),
        ("--previous first", "First"),
    ],
)
def test_flags_become_arguments(passed, flags, value):
    assert passed(flags)[flags.split()[0][2:].replace("-", "_")] == value


def test_an_earlier_output_is_matched_by_name_and_not_by_number(passed):
    found = passed("--previous last.csv --met-before last.csv,first")
    assert found["previous"].fillna("").tolist() == ["", "blue", "blue", "red", "", "red"]
    assert found["met_before"][0].equals(found["previous"]) and found["met_before"][1] == "First"


def test_goals_are_met_and_reported(command):
    flags = "--wishes friends,rivals=-1 --quotas role:1 --never-alone sex=f --choices first,second"
    status, out, err = command(
        f"{RUN} {flags} --importance wishes=5 --fields lat=ignore,lon=ignore"
    )
    assert status == 0, err
    assert pd.read_csv("out.csv")["group"].tolist() == ["red", "blue", "red", "red", "blue", "blue"]
    assert "wishes, share met: 1" in out and "choices, rows with none: 1" in out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--quotas role=driver", "Write one quota after each --quotas"),
        ("--quotas role=cook:1 --quotas role=Cook:2", "beside another quota"),
        ("--quotas role=drover:1", "Did you mean 'driver'?"),
        ("--importance wishes", "needs a number"),
        ("--importance wishes=2", "--importance has a weight for 'wishes'"),
        ("--previous gone.csv", "no such file either"),
        ("--met-before out.csv", "which is also --met-before"),
    ],
)
def test_mistakes_are_explained(command, flags, message):
    assert message in command(f"{RUN} {flags}").err
