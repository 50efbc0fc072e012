import json
import pickle
from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest

from otfs_dsp import InputError, SatellitePass

EPOCH = datetime(2026, 3, 1, 12)


def tle(number="99901", day="060.50000000", inclination=" 97.5000", eccentricity="0012000", drag="20000-3", kind="0"):
    """A made-up satellite near 550 km."""
    lines = (
        f"1 {number}U 26001A   26{day}  .00001000  00000+0  {drag} {kind}  999",
        f"2 {number} {inclination} 120.2500 {eccentricity}  80.0000 280.0000 15.05000000  123",
    )
    return [line + str(sum(int(c) if c.isdigit() else c == "-" for c in line) % 10) for line in lines]


OMM = {
    "OBJECT_NAME": "DEMO 1",
    "NORAD_CAT_ID": 99901,
    "EPOCH": "2026-03-01T12:00:00.000000",
    "MEAN_MOTION": 15.05,
    "ECCENTRICITY": 0.0012,
    "INCLINATION": 97.5,
    "RA_OF_ASC_NODE": 120.25,
    "ARG_OF_PERICENTER": 80.0,
    "MEAN_ANOMALY": 280.0,
    "BSTAR": 0.0002,
}
OTHER = OMM | {"OBJECT_NAME": "DEMO 2", "NORAD_CAT_ID": 99902, "INCLINATION": 53.0}
ONE, TWO = tle()


def as_csv(*records, separator=","):
    return "\r\n".join(separator.join(map(str, row)) for row in (records[0], *(record.values() for record in records)))


def as_xml(*records, namespace=""):
    fields = ("".join(f"<{key}>{value}</{key}>" for key, value in record.items()) for record in records)
    messages = "".join(f"<omm><body><segment><data>{text}</data></segment></body></omm>" for text in fields)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<ndm{namespace}>{messages}</ndm>'


def as_kvn(*records):
    text = "\n".join(f"{key:20}= {value}" for record in records for key, value in record.items())
    return "COMMENT made up\n" + text.replace("15.05", "15.05 [rev/day]")


def position(source, **options):
    return SatellitePass(tle=source, **options).orbit.state(3000)[0]


FORMS = {
    "named": f"0 DEMO 1   \r\n{ONE}\r\n{TWO}\r\n",
    "bulletin": f"Keplerian elements\n2 sets follow\n\n  {ONE}\n\n  {TWO}\n/EX",
    "no-break spaces": "\ufeff" + f"{ONE}\n{TWO}".replace("  ", "\xa0 ").replace("-", "\u2212"),
    "collapsed spaces": [" ".join(line.split()) for line in (ONE, TWO)],
    "twice": [ONE, TWO, ONE, TWO],
    "record": OMM,
    "json": json.dumps([OMM], indent=1),
    "json of strings": json.dumps({key: str(value) for key, value in OMM.items()} | {"SEMIMAJOR_AXIS": "6930.5"}),
    "no fraction of a second": OMM | {"EPOCH": "2026-03-01T12:00:00Z"},
    "day of the year": OMM | {"EPOCH": "2026-060T12:00:00"},
    "nine-digit number": OMM | {"NORAD_CAT_ID": 799_000_001},
    "csv": as_csv(OMM),
    "csv of a spreadsheet": "Elements\n" + as_csv(OMM, separator=";").replace(".", ",") + "\n;;;\n",
    "xml": as_xml(OMM),
    "xml with a namespace": as_xml(OMM, namespace=' xmlns="urn:ccsds:schema:ndmxml"'),
    "kvn": as_kvn(OMM),
    "lines in a record": json.dumps([{"tle0": "0 DEMO 1", "tle1": ONE, "tle2": TWO, "norad_cat_id": 99901}]),
    "lines deep in json": json.dumps({"member": [{"name": "DEMO 1", "line1": ONE, "line2": TWO}], "page": 1}),
    "lines in one string": json.dumps({"info": {"satid": 99901}, "tle": f"{ONE}\r\n{TWO}"}),
    "lines in a web page": f"<html><body><pre>DEMO 1<br>{ONE}<br>{TWO}</pre></body></html>",
    "lines in a table": f"name,first,second\nDEMO 1,{ONE},{TWO}\n",
}


@pytest.mark.parametrize("source", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_orbit(source, caplog):
    np.testing.assert_allclose(position(source), position([ONE, TWO]), atol=0.1)
    assert not caplog.records


MANY = {
    "tle": ["DEMO 1", ONE, TWO, "DEMO 2", *tle("99902", inclination=" 53.0000")],
    "json": json.dumps([OMM, OTHER]),
    "csv": as_csv(OMM, OTHER),
    "xml": as_xml(OMM, OTHER),
    "kvn": as_kvn(OMM, OTHER),
}


@pytest.mark.parametrize("source", MANY.values(), ids=MANY)
def test_one_of_many_must_be_named(source):
    with pytest.raises(InputError, match=r"holds 2 satellites; name one .* DEMO 1 \(99901\), DEMO 2 \(99902\)"):
        position(source)
    for satellite, record in (("demo 1", OMM), (99901, OMM), ("99902", OTHER)):
        np.testing.assert_allclose(position(source, satellite=satellite), position(record), atol=0.1)
    with pytest.raises(InputError, match="no satellite 'DEMO'; it has DEMO 1"):
        position(source, satellite="DEMO")


def test_numbers_settle_what_names_cannot():
    with pytest.raises(InputError, match="2 satellites have that name"):
        position([OMM, OTHER | {"OBJECT_NAME": "DEMO 1"}], satellite="DEMO 1")
    for satellite in (180001, "J0001"):
        assert SatellitePass(tle=[*tle("J0001"), ONE, TWO], satellite=satellite).orbit.elements.number == "180001"


def test_a_history_gives_the_set_nearest_the_start(caplog):
    history = [*tle(day="058.50000000"), *tle(day="064.50000000"), ONE, TWO]
    start = datetime(2026, 3, 2, 9, tzinfo=timezone(timedelta(hours=9)))
    assert SatellitePass(tle=history, start=start).orbit.elements.epoch == EPOCH and not caplog.records
    np.testing.assert_allclose(position(history, start=start), position(OMM, start=datetime(2026, 3, 2)), atol=0.1)
    assert SatellitePass(tle=history).orbit.elements.epoch == EPOCH + timedelta(days=4)
    assert "holds 3 sets" in caplog.text and "2026-03-05" in caplog.text


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ([ONE, tle("99902")[1]], "line 1 of the tle is of satellite 99901, and line 2 of 99902"),
        ([ONE], "lacks the line 2"),
        ([TWO, ONE], "lacks the line 1"),
        ([ONE[:-1], TWO], "69 characters.*it has 68"),
        ([ONE, TWO.replace("120.25", "12O.25")], "letter in a number"),
        (tle(inclination="197.5000"), "INCLINATION must be at most 180"),
        (tle(day="399.50000000"), "day of the year"),
        (tle(eccentricity="2000000"), "perigee at a height of -8"),
        (tle(kind="4"), "not for plain SGP4"),
        (OMM | {"MEAN_ELEMENT_THEORY": "DSST"}, "only SGP4"),
        (OMM | {"REF_FRAME": "EME2000"}, "only TEME"),
        (OMM | {"TIME_SYSTEM": "TAI"}, "only UTC"),
        (OMM | {"SEMI_MAJOR_AXIS": 7500}, "MEAN_MOTION gives 693"),
        (OMM | {"MEAN_MOTION": -15}, "MEAN_MOTION must be at least"),
        (OMM | {"ECCENTRICITY": "nan"}, "ECCENTRICITY must be a finite number"),
        (OMM | {"BSTAR": None}, "lacks BSTAR"),
        (OMM | {"EPOCH": "01/03/2026 12:00"}, "EPOCH must be a time"),
        (OMM | {"EPOCH": "2026-03-01 12:00"}, "EPOCH must be a time"),
        (json.dumps([OMM])[:-9], "not valid JSON"),
        (as_xml(OMM)[:-9], "not valid XML"),
        (as_csv(OMM)[:-9], "has 9 cells, and its header has 10"),
        ("<html>\nNot found</html>", "holds no element set"),
        ("stations.tle", "if it names a file, give its text"),
        (Path("stations.tle"), "if it names a file, give its text"),
        (7, "must be two lines of text"),
    ],
)
def test_elements_that_make_no_sense_are_refused(source, words):
    with pytest.raises(InputError, match=words):
        SatellitePass(tle=source)


def test_a_date_far_from_the_epoch_is_warned_of_once(caplog):
    world = SatellitePass(tle=OMM, start=datetime(2026, 3, 14, tzinfo=UTC))
    assert not caplog.records
    for days in (5, 6):
        world.orbit.state(days * 86400)
    assert len(caplog.records) == 1 and "17.5 days after the epoch of DEMO 1 (99901), 2026-03-01" in caplog.text
    SatellitePass(tle=OMM, start=datetime(2025, 3, 1, 12))
    assert "365.0 days before" in caplog.text


@pytest.mark.parametrize("days", [60, 200, 400, 1000, 10_000])
def test_a_satellite_stays_down_once_it_has_decayed(days):
    with pytest.raises(InputError, match=f"gives no position .*{days}.0 days after"):
        SatellitePass(tle=OMM | {"MEAN_MOTION": 16.0, "BSTAR": 0.003}, start=EPOCH + timedelta(days))


def test_a_pass_can_go_to_another_process():
    world = SatellitePass(tle=as_xml(OMM))
    assert np.array_equal(pickle.loads(pickle.dumps(world)).orbit.state(9)[0], world.orbit.state(9)[0])
