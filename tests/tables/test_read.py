"""Every way to save one small table gives the same tracks, and every ambiguity an error with its remedy."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from momentctl.core.errors import AccuracyWarning, InputError
from momentctl.tables import read_tracks, rows, source

BODY = "1,0,0.5,-1.25\n1,0.5,1.5,2\n2,0.5,3,4.75\n2,1,5,6\n"
CLEAN = "id,time,x,y\n" + BODY
FRAMES_CM = "1 0 50 -125\n1 1 150 200\n2 1 300 475\n2 2 500 600\n"
NAN = np.nan
POSITIONS = [[[0.5, 1.5, NAN], [-1.25, 2, NAN]], [[NAN, 3, 5], [NAN, 4.75, 6]]]
SEMICOLONS = CLEAN.replace(",", ";")
NAMED = "id,time,x,y,role\n" + BODY.replace("\n", ",{0}\n")


def assert_is_the_clean_table(tracks):
    assert_array_equal(tracks.time, [0, 0.5, 1])
    assert tracks.ids.tolist() == [1, 2] and tracks.ids.dtype.kind == "i"
    assert_array_equal(tracks.positions, POSITIONS)


FORMS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": "  " + CLEAN.replace(",", "   ").replace("\n", " \n  "),
    "space after comma": CLEAN.replace(",", ", "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "decimal commas and spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"').replace(".", ",")[:-1],
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page in a title": ("Опыт 3\n" + CLEAN).encode("cp1251"),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac, unfinished": CLEAN.replace("\n", "\r")[:-1],
    "titles": "sep=,\nTrial 9 drive 2,,,\nExported,2024,7\n,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n2,", "\n\n,,,\n   \n# a remark, with, many, commas, too\n2,") + "\n\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "code fence": f"```csv\n{CLEAN}```\n",
    "other names": "Track_ID,T (s),PosX,Y position [m]\n" + BODY,
    "reordered": "Y,X,Time,Agent\n6,5,1,2.0\n2,1.5,.5,1e0\n4.75,3,0.5,2\n-1.25,0.5,0,1.0\n",
    "typography": CLEAN.replace("-", "−").replace("6", "６\u00a0"),
    "row index": ",id,time,x,y\n" + "".join(f"{k},{row}\n" for k, row in enumerate(BODY.split())),
    "unheaded row index": "id,time,x,y\n" + "".join(f"{k},{row}\n" for k, row in enumerate(BODY.split())),
    "comment header": "# framerate: 2 fps\n# id frame x/cm y/cm\n" + FRAMES_CM.replace(" ", "\t"),
    "title below the header": "# id time x y z\nRun two,,,,\n" + BODY.replace("\n", ",\n"),
    "units in comments": "#framerate: 2.00\n#X,Y: coordinates (in cm)\n\n#ID FR X Y\n" + FRAMES_CM,
    "spaced units": "A 1.8 m corridor at 2 Hz\nid frame x [cm] y [cm]\n" + FRAMES_CM,
    "units row": "id,t,x,y\n,ms,cm,mm\n1,0,50,-1250\n1,500,150,2000\n2,500,300,4750\n2,1000,500,6000\n",
    "dashes for units": "id,t,x,y\n,-,-,-\n" + BODY,
    "units twice": "id,t[s],x[m],y[m]\n,s,m,m\n" + BODY,
    "empty positions": CLEAN + "1,1,,\n2,0,NaN,n/a\n",
    "empty z": "id,time,x,y,z\n" + BODY.replace("\n", ",\n"),
    "clock times": "id,time,x,y\n1,2024-05-01 23:59:59.5,0.5,-1.25\n1,2024-05-02 00:00:00,1.5,2\n"
    "2,2024-05-02T00:00:00Z,3,4.75\n2,2024-05-02 02:00:00.5+02:00,5,6\n",
    "times of day": "id,time,x,y\n1,9:00:00,0.5,-1.25\n1,9:00:00.5,1.5,2\n2,9:00:00.5,3,4.75\n2,9:00:01,5,6\n",
}


@pytest.mark.parametrize("block", [1, 2**20])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form, block, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", block)
    tracks = read(FORMS[form])
    assert_is_the_clean_table(tracks)
    assert not tracks.extra


NAMES = ["id", "frame", "x", "y"]
AMBIGUOUS = [
    (FRAMES_CM, {}, "line 1: found no header.*columns=", {"columns": NAMES, "fps": 2, "unit": "cm"}),
    (FRAMES_CM, {"columns": NAMES, "unit": "cm"}, "line 1: .*no frame rate.*fps=", {"fps": 2}),
    (FRAMES_CM, {"columns": NAMES, "fps": 2}, "line 1: .*no unit.*unit=", {"unit": 0.01}),
    ("# 2 fps\n# 50 fps\nid frame x/cm y/cm\n" + FRAMES_CM, {}, "line 2: .*fps=", {"fps": 2}),
    ("id frame x/px y/px\n" + FRAMES_CM, {"fps": 2}, "line 1: .*'x/px'.*unit=", {"unit": 0.01}),
    ("id frame x/cm y\n" + FRAMES_CM, {"fps": 2}, "line 1: only some.*unit=", {"unit": "cm"}),
    ("id,t,x/m,y/m\n" + BODY, {"unit": "cm"}, "line 1: .*contradicts unit", {"unit": None}),
    ("# body height in cm\n" + CLEAN, {}, "line 1: .*in doubt.*unit=", {"unit": "m"}),
    ("id t x/cm y/cm\n" + FRAMES_CM, {"fps": 2}, "line 1: fps was passed", {"columns": {"t": "frame"}}),
    ("id,t,east,north\n" + BODY, {}, "line 1: .*for x.*columns=", {"columns": {"East": "x", "north": "y"}}),
    ("who,t,x,y\n" + BODY, {}, "line 1: .*ids.*columns=", {"columns": {"who": "id"}}),
    (NAMED.format(7).replace("role", "pos_x"), {}, "line 1: .*be the x", {"columns": {"pos_x": "other"}}),
    (CLEAN + "\n2,1.0,9,9\n", {}, "line 7: id 2 at t = 1 s repeats line 5.*duplicates=", {"duplicates": "first"}),
    ("id,t,x,y\n2,1,9,9\n" + BODY, {}, "line 6: .*repeats line 2", {"duplicates": "last"}),
    (CLEAN.replace("5,6", "4,8") + "2,1,6,4\n2,1,,\n", {}, "line 6: .*repeats", {"duplicates": "mean"}),
    (CLEAN + "1,1,7,\n", {}, "line 6: 'y' has no value.*incomplete=", {"incomplete": "absent"}),
    (NAMED.format("овца").encode("cp1251"), {}, "line 2: .*encoding=", {"encoding": "cp1251"}),
    (
        "id,agent,t,x,y\n" + "".join(f"{k},{row}\n" for k, row in enumerate(BODY.split())),
        {},
        "line 1: 'id' differs in every row",
        {"columns": {"id": "row"}},
    ),
]


@pytest.mark.parametrize(("content", "given", "message", "remedy"), AMBIGUOUS, ids=range(len(AMBIGUOUS)))
def test_an_ambiguity_names_its_line_and_a_keyword_settles_it(read, content, given, message, remedy):
    with pytest.raises(InputError, match=message):
        read(content, **given)
    assert_is_the_clean_table(read(content, **given | remedy))


BROKEN = [
    ("", "no rows"),
    ("id,time,x,y\n", "no rows"),
    (b"PK\x03\x04rest", "save it as CSV"),
    (CLEAN + "2,2,1\x002,3\n", "line 6: .*zero byte"),
    (CLEAN + "2,2,about 3,4\n", "line 6: .*'x', got 'about 3'"),
    (CLEAN + "2,2,#DIV/0!,4\n", "line 6: .*#DIV/0!"),
    (CLEAN + "#REF!,2,3,4\n", "line 6: expected an id"),
    (CLEAN + "Gesamt,2,10,11.5\n", "line 6: expected an id.*'Gesamt'"),
    ("id,t,x\nann,0,1\nann,1,2\nTotal,1,3\n", "line 4: expected an id.*'Total'"),
    (CLEAN + ",2,3,4\n", "line 6: expected an id"),
    (CLEAN + "2,,3,4\n", "line 6: 'time' is empty"),
    (CLEAN + "2,2,inf,4\n", "line 6: 'x' is infinite"),
    (CLEAN + "2,2", "line 6: expected 4 cells.*got 2"),
    (CLEAN + "2,2,3,5,4\n", "line 6: expected 4 cells.*got 5"),
    (CLEAN + "2,2,3,5,4,5\n", "line 6: expected 4 cells.*got 6"),
    (CLEAN + '"2,2,3,5\n2,3,3,5\n', "line 6: a quoted cell"),
    (NAMED.format(7).replace(",", " ") + "2 2 4 7\n", "line 6: expected 5 cells"),
    (NAMED.format('"a\nb"') + "2,2,?,4,c\n", "line 10: .*'\\?'"),
    (SEMICOLONS + "2;2;3,5;4\n", "line 6: .*decimal="),
    ("0,1,2,3\n" + BODY, "line 1: .*numbers of the columns"),
    ("id,t,x,y\n1,0,2,\n1,1,3,\n", "'y' is empty"),
    ("id,t,x,z\n" + BODY, "no column for y"),
    ("t,x1,y1,x2\n" + BODY, "side by side"),
    ("id,t [days],x,y\n" + BODY, "no known duration"),
]


@pytest.mark.parametrize("block", [1, 2**20])
@pytest.mark.parametrize(("content", "message"), BROKEN, ids=range(len(BROKEN)))
def test_a_broken_table_is_refused_at_its_line(read, content, message, block, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", block)
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("first", ["1 0 50", "1 0 oops -125", "ann 0 oops -125"])
def test_a_damaged_first_row_does_not_pass_for_a_title(read, first):
    with pytest.raises(InputError, match="line 1: expected"):
        read(f"{first}\n{FRAMES_CM}", columns=NAMES, fps=2, unit="cm")


def test_a_comma_before_three_digits_is_not_guessed(read):
    table = "id;t;x\n1;0;1,250\n1;1;2,500\n"
    with pytest.raises(InputError, match=r"line 2: .*decimals or thousands"):
        read(table)
    assert read(table, decimal=",").points().tolist() == [[1.25], [2.5]]
    assert read(table, decimal=".").points().tolist() == [[1250], [2500]]


def test_western_names_in_a_legacy_code_page_are_read_with_a_warning(read):
    with pytest.warns(AccuracyWarning, match="encoding="):
        tracks = read(NAMED.format("Schäfer").encode("cp1252"))
    assert_is_the_clean_table(tracks.select(role="Schäfer"))


def test_ids_sort_as_numbers_only_if_all_are_whole(read):
    def ids(*cells):
        return read("id;t;x\n" + "".join(f"{cell};{t};0.5\n" for t, cell in enumerate(cells))).ids.tolist()

    assert ids(10, "9.0", 2**53 + 1, 2**53) == [9, 10, 2**53, 2**53 + 1]
    assert ids("rex", " ada ", "ada", "1.0", 1, "007") == ["007", "1", "ada", "rex"]
    assert ids("1.1", "1.10") == ["1.1", "1.10"]
    assert ids("Zo\u00eb", "Zoe\u0308") == ["Zoë"]


def test_a_column_that_turns_to_text_late_is_text_throughout(read, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", 1)
    assert read("t,id,x,pen\n0,1,0,7\n1,1,0,7b\n").extra["pen"].tolist() == [["7", "7b"]]


def test_one_agent_needs_no_id(read):
    assert read("t,x,y\n0,1,2\n1,3,4\n").positions.tolist() == [[[1, 3], [2, 4]]]


def test_a_shuffled_table_with_holes_matches_a_pivot(read, monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", 2000)
    table = pd.DataFrame([(i, t / 10) for i in range(30) for t in range(40)], columns=["id", "t"])
    table = table.assign(x=np.random.default_rng(0).normal(size=len(table))).sample(frac=0.7, random_state=0)
    assert_array_equal(read(table.to_csv()).positions[:, 0], table.pivot(index="id", columns="t", values="x"))


def test_sizes_past_the_limits_are_refused(read, monkeypatch):
    with pytest.raises(InputError, match=r"30000 ids at 30000 distinct times.*GB"):
        read("id,t,x\n" + "".join(f"{k},{k},0\n" for k in range(30000)))
    monkeypatch.setattr(source, "FILE_LIMIT", len(CLEAN) - 1)
    with pytest.raises(InputError, match="the limit is"):
        read(CLEAN)


@pytest.mark.parametrize(
    "keywords",
    [{"fps": 0}, {"unit": "px"}, {"columns": "txy"}, {"columns": {"q": "x"}}, {"columns": ["x"]}, {"encoding": "?"}],
)
def test_a_bad_keyword_is_named(read, keywords):
    with pytest.raises(InputError, match=next(iter(keywords))):
        read(CLEAN, **keywords)


def test_the_recordings_have_their_published_values(recordings):
    bottleneck = read_tracks(recordings / "bottleneck.txt")
    assert (len(bottleneck.points()), bottleneck.positions.shape) == (63110, (75, 3, 1657))
    assert bottleneck.time[-1] == 1656 / 25 and len(bottleneck.at(0)) == 75
    assert_allclose(bottleneck.at(0).mean(axis=0)[:2], [-0.0406, 3.0126], atol=5e-5)

    corridor = read_tracks(recordings / "corridor.txt", columns=[*NAMES, "z"], fps=16, unit="cm")
    assert (len(corridor.points()), len(corridor.ids), len(corridor.at(400 / 16))) == (9712, 61, 11)
    assert corridor.time[[0, -1]].tolist() == [43 / 16, 1017 / 16]
    assert_allclose(corridor.at(400 / 16).mean(axis=0)[:2], [0.9062, 2.1176], atol=5e-5)

    drive = read_tracks(recordings / "sheep.csv")
    assert (len(drive.points()), len(drive.ids)) == (17776, 16)
    ends = [drive.select(role="sheep").at(t).mean(axis=0) for t in (0, 111)]
    assert_allclose(ends, [[44.593, 2.322], [51.203, -0.177]], atol=5e-4)

    drones = read_tracks(recordings / "waypoints.csv")
    assert drones.positions.shape == (3, 3, 3) and np.isnan(drones.positions[1, :, 1]).all()
    assert_allclose(drones.at(2)[1], drones.positions[1][:, [0, 2]].mean(axis=1))
