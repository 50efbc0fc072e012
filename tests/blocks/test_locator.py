import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from skyfield.api import EarthSatellite, load, wgs84
from skyfield.framelib import itrs

from blocks import ArraySource, Locator, Receiver, listen
from flowgraphs import load_scenario
from otfs_dsp import Device, InputError, Multipath, Packet, Path, SatellitePass
from otfs_dsp.devices import Position
from otfs_dsp.geometry.locating import miss
from tests.blocks.fleets import FLEET, compact_frame
from tests.otfs_dsp.geometry.test_elements import tle
from tests.support import ROOT, otfs

LINK = replace(FLEET, array=(4, 4))
EPOCH = datetime(2026, 3, 1, 12, tzinfo=UTC)
CIRCLE = SatellitePass(altitude_km=600, start=EPOCH)


def located(sky, direction, link=LINK, when=EPOCH, signature=None):
    """The position of a burst whose middle comes at a time."""
    frame = compact_frame(link, (Device(7, (Path(0.0, 0.0, 0.1, direction),), Packet(b""), pilot=0),))
    if signature is not None:
        frame = frame.replace(detection=replace(frame.detection, signatures=signature[None]))
    time_ns = round(1e9 * (when.timestamp() - link.frame_s / 2))
    (result,) = Locator(link, sky).process([frame.replace(time_ns=time_ns)])
    return result.detection.devices[0].position


@pytest.mark.parametrize(
    ("inclination", "is_there", "steps"),
    [
        (" 53.0000", lambda latitude, longitude: abs(longitude) > 179.5, [(2, 4), (-3, -4), (0, 0)]),
        (" 89.0000", lambda latitude, longitude: latitude > 88.5, [(-3, 0), (0, 180), (-4, 100), (0.9, -70)]),
        (" 97.5000", lambda latitude, longitude: -45 < latitude < -40, [(3, 4), (-4, 1)]),
    ],
    ids=["the date line", "a pole", "the south"],
)
def test_it_finds_the_places_whose_directions_skyfield_works_out(inclination, is_there, steps):
    lines = tle(inclination=inclination)
    scale = load.timescale(builtin=True)
    satellite = EarthSatellite(*lines, ts=scale)
    times = [EPOCH + timedelta(seconds=seconds) for seconds in range(0, 86_400, 20)]
    below = wgs84.subpoint_of(satellite.at(scale.from_datetimes(times)))
    track = zip(times, below.latitude.degrees, below.longitude.degrees, strict=True)
    when, latitude, longitude = next(point for point in track if is_there(*point[1:]))
    position, velocity = satellite.at(scale.from_datetime(when)).frame_xyz_and_velocity(itrs)
    down = -position.m / np.linalg.norm(position.m)
    right = np.cross(down, velocity.m_per_s) / np.linalg.norm(np.cross(down, velocity.m_per_s))
    for north, east in steps:
        place = wgs84.latlon(latitude + north, longitude + east)
        line = place.itrs_xyz.m - position.m
        direction = np.array([np.cross(right, down), right]) @ line / np.linalg.norm(line)
        found = located(SatellitePass(tle=lines), tuple(direction), when=when)
        error_m = np.linalg.norm(wgs84.latlon(*found.place).itrs_xyz.m - place.itrs_xyz.m)
        assert error_m < 200 and abs(found.longitude_deg) <= 180  # Skyfield knows UT1, and we take UTC for it


def test_the_z_axis_points_to_the_right_of_the_track():
    ahead, right = located(CIRCLE, (0.5, 0)), located(CIRCLE, (0, 0.5))  # it heads north over (0, 0)
    assert ahead.place == pytest.approx((3.168, 0), abs=1e-3) and right.place == pytest.approx((0, 3.168), abs=1e-3)
    assert (round(ahead.orientation_deg) % 180, round(right.orientation_deg)) == (0, 90)
    assert ahead.semi_major_m > 1.1 * ahead.semi_minor_m


def test_an_error_of_attitude_widens_the_ellipse():
    sure, unsure = located(CIRCLE, (0, 0)), located(replace(CIRCLE, attitude_error_deg=1), (0, 0))
    assert unsure.semi_minor_m == pytest.approx(np.hypot(sure.semi_minor_m, 600e3 * np.radians(1)))


@pytest.mark.parametrize(
    ("link", "direction", "words"),
    [
        (replace(LINK, array=(8, 1)), (0.1, 0), "lie on one line"),
        (replace(LINK, array=(16, 1), positions=1.5 * np.indices((4, 4)).reshape(2, -1).T), (0.1, 0.1), "has aliases"),
        (LINK, (0.95, 0), "misses the Earth"),
    ],
)
def test_it_says_why_there_is_no_position(link, direction, words, caplog):
    assert located(CIRCLE, direction, link) is None and words in caplog.text


def test_an_array_whose_phases_are_wrong_gives_no_position(caplog):
    signature = np.exp(2j * np.pi * np.random.default_rng(0).random(LINK.antennas)).astype(np.complex64)
    assert located(CIRCLE, (0.1, 0.1), signature=signature) is None and "no position" in caplog.text


def test_it_refuses_by_name_without_an_orbit_or_a_clock():
    with pytest.raises(InputError, match="needs an orbit"):
        Locator(LINK, Multipath())
    with pytest.raises(InputError, match="set start in"):
        Locator(LINK, SatellitePass(altitude_km=600))
    with pytest.raises(InputError, match="needs a clock"):
        list(listen(ArraySource(np.zeros((9000, 16), complex), LINK, sample_rate=240e3), locate=CIRCLE))


def test_the_ellipses_of_a_fleet_hold_its_devices():
    scenario = load_scenario(ROOT / "recordings/sensor.toml")
    sky = replace(scenario.propagation, start=EPOCH)
    transmitter, channel = replace(scenario, propagation=sky, load=15).emulator(8, seed=3)
    frames = Locator(scenario.link, sky).process(Receiver(channel, workers=1).process(channel.process(transmitter)))
    pairs = [(frame.detection.devices, frame.truth) for frame in frames]
    misses = np.array([miss(found[0].position, true[0].position) for found, true in pairs if found and true])
    assert len(misses) > 90 and np.median(misses[:, 0]) < 9e3
    assert np.mean(misses[:, 1] < 2.448) > 0.88 and 0.9 < np.median(misses[:, 1]) < 1.45  # Rayleigh's is 1.18


@pytest.mark.slow
def test_a_simulation_and_the_replay_of_its_recording_give_the_same_places(tmp_path):
    text = (ROOT / "recordings/sensor.toml").read_text()
    places = 'start = "2026-03-01 12:00:00"\nplaces = {12 = [1.5, -2.0]}'
    (tmp_path / "link.toml").write_text(text.replace("footprint = true", places).replace("= 1667", "= 20"))
    options = "--config", tmp_path / "link.toml", "--locate", "--json"
    made = otfs("simulate", *options, "--frames", 8, "--record", tmp_path / "made")
    for run in made, otfs("replay", tmp_path / "made", *options):
        lines = [json.loads(line) for line in run.stdout.splitlines()]
        assert lines and all(line["time"].startswith("2026-03-01T12:00:00") for line in lines), run.stderr
        for line in lines:
            assert miss(Position(**line["devices"][0]["position"]), Position(1.5, -2.0, 0, 0, 0))[1] < 4
