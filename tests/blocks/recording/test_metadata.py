"""What a recording's metadata says is heeded: clocks, gaps, tuning and geometry."""

import hashlib
import json
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from blocks import SigmfSink, SigmfSource
from blocks.stream.utc import format_utc, parse_utc
from flowgraphs.cli.files import info
from otfs_dsp import InputError, Link
from otfs_dsp.channel import complex_noise
from tests.support import antenna_frames, write_capture, write_link

LINK = Link(
    delay_bins=64, doppler_bins=9, cyclic_prefix=8, subcarrier_spacing_hz=3750, pilot_bins=20, guard_bins=6,
    devices=8, array=(2, 2), max_doppler_hz=250,
)  # fmt: skip
RATE, HALF_WAVE = 240_000, 0.0749481145
IQ = complex_noise(np.random.default_rng(0), (6000, 4), 0.02)
NOON = 1_740_830_400 * 10**9
SQUARE = [{"point": [0, y * HALF_WAVE, z * HALF_WAVE]} for y, z in np.ndindex(2, 2)]


def samples_of(path, link=LINK, **options):
    return np.vstack([frame.samples for frame in SigmfSource(path, link, **options)])


def gaps_of(path, **options):
    return [(chunk.sample_start, chunk.lost) for chunk in SigmfSource(path, LINK, **options) if chunk.lost]


def stamp(samples, digits=9, plus_ns=0):
    return format_utc(NOON + round(samples / RATE * 1e9) + plus_ns, digits)


def stamped(folder, stamps):
    captures = [{"core:sample_start": 1000 * i, "core:datetime": text} for i, text in enumerate(stamps)]
    return write_capture(folder / "x", IQ, {"core:sample_rate": RATE}, captures)


def collection(folder, streams, **fields):
    """From (samples, global fields, captures) for each antenna."""
    listed = []
    for antenna, (samples, own, captures) in enumerate(streams):
        meta = write_capture(folder / f"a{antenna}", samples[:, None], {"core:sample_rate": RATE} | own, captures)
        own = json.loads(meta.read_text())
        own["global"]["core:sha512"] = hashlib.sha512(samples.tobytes()).hexdigest()
        meta.write_text(json.dumps(own))
        listed.append({"name": meta.stem, "hash": hashlib.sha512(meta.read_bytes()).hexdigest()})
    (folder / "c.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": listed} | fields}))
    return folder / "c.sigmf-collection"


@pytest.mark.parametrize(
    "text",
    [
        "2025-03-01T12:00:00.25Z", "2025-03-01 12:00:00.250", "2025-03-01T14:00:00,25+02:00", "20250301T120000.25z",
        "2025-03-01T12:00:00.250000000001+00:00Z", datetime(2025, 3, 1, 12, 0, 0, 250_000, UTC),
    ],
)  # fmt: skip
def test_times_as_people_write_them(text):
    assert format_utc(parse_utc(text)) == "2025-03-01T12:00:00.250000000Z"


@pytest.mark.parametrize("text", ["noon", "2025-13-01T12:00:00Z", "9999-01-01T00:00:00Z", "1740830400"])
def test_what_is_not_a_time_is_refused_as_a_start_and_named_in_a_file(tmp_path, text, caplog):
    with pytest.raises(InputError, match="start must be a UTC time"):
        SigmfSource(stamped(tmp_path, [text]), LINK, start=text)
    assert {chunk.time_ns for chunk in SigmfSource(tmp_path / "x", LINK)} == {None} and "not a time" in caplog.text


def test_chunks_have_their_captures_time_to_the_nanosecond_or_the_start_given(tmp_path):
    path = stamped(tmp_path, [stamp(0, plus_ns=7), stamp(1064, plus_ns=7)])
    for start, origin in ((None, NOON + 7), ("2025-03-01T13:00:00.000000001Z", NOON + 3600 * 10**9 + 1)):
        for chunk in SigmfSource(path, LINK, start=start):
            passed = chunk.sample_start + (64 if chunk.sample_start >= 1000 else 0)
            assert abs(chunk.time_ns - origin - passed / RATE * 1e9) <= 1


@pytest.mark.parametrize(
    ("stamps", "gaps"),
    [
        ([stamp(0), stamp(1001), stamp(2065)], [(1000, 1), (2000, 64)]),
        ([stamp(0, 6), stamp(1000, 6), stamp(2064, 6)], [(2000, 64)]),
        ([stamp(1000 * i + 100, 3) for i in range(6)], []),
        ([stamp(0, 3), stamp(1000, 3), stamp(2400 + 2400, 3)], [(2000, 2800)]),
        ([stamp(1000 * i + RATE - 2500, 0) for i in range(6)], []),
        ([stamp(1000 * i + RATE - 2500, 0)[:-1] + ".000000Z" for i in range(6)], []),
        ([stamp(0, 0), stamp(10 * RATE, 0)], [(1000, 10 * RATE - 1000)]),
        ([stamp(5)] * 6, []),
        ([stamp(5)] * 3 + [stamp(3005)], []),
        ([stamp(5)] * 3 + [stamp(3069)], [(3000, 64)]),
        ([stamp(0)] * 4 + [stamp(RATE // 10)] * 2, []),
        ([stamp(1000 * i, 6, late) for i, late in enumerate((0, 900_000, 150_000, 700_000, 0))], []),
        ([stamp(1000 * i, 9, 250 * i) for i in range(6)], []),
    ],
)
def test_a_gap_that_only_the_clock_shows_allowing_for_a_poor_clock(tmp_path, stamps, gaps):
    assert gaps_of(stamped(tmp_path, stamps)) == gaps
    times = [chunk.time_ns for chunk in SigmfSource(tmp_path / "x", LINK)]
    assert times == sorted(set(times))


def test_a_gap_counts_once_and_a_corrected_rate_makes_none(tmp_path):
    captures = [{"core:datetime": stamp(0)}, {"core:sample_start": 900, "core:datetime": stamp(964)}]
    for index in (964, 900):
        captures[1]["core:global_index"] = index
        assert gaps_of(write_capture(tmp_path / "x", IQ, {"core:sample_rate": RATE}, captures)) == [(900, 64)]
    assert gaps_of(stamped(tmp_path, [stamp(0), stamp(1000)]), sample_rate=2 * RATE) == []


def test_rounding_is_neither_a_retuning_nor_a_reason_to_resample(tmp_path):
    def tuned(*frequencies):
        captures = [{"core:sample_start": 1000 * i, "core:frequency": f} for i, f in enumerate(frequencies)]
        return write_capture(tmp_path / "x", IQ, {"core:sample_rate": 239999.9989}, captures)

    source = SigmfSource(tuned(2000000000.3333406, 2e9, "1999999999.9999998"), LINK)
    assert (source.frequency_hz, source.output.sample_rate) == (2e9, None)
    with pytest.raises(InputError, match="retuned"):
        SigmfSource(tuned(2e9, 2e9 + 200), LINK)
    assert SigmfSource(tuned(512), LINK, sample_rate=2 * RATE, frequency_hz=2.00005e9).frequency_hz == 2.00005e9


def test_captures_as_real_recorders_write_them(tmp_path, caplog):
    lengths = [{"core:length": 1000, "core:datetime": stamp(0)}, {"core:length": 5000, "core:datetime": stamp(1030)}]
    assert gaps_of(write_capture(tmp_path / "x", IQ, {}, lengths)) == [(1000, 30)]
    late = write_capture(tmp_path / "x", IQ, {}, [{"core:sample_start": 9000, "core:datetime": stamp(0)}])
    assert np.array_equal(samples_of(late), IQ) and next(iter(SigmfSource(late, LINK))).time_ns == NOON
    needed = [{"name": name, "optional": name == "spare"} for name in ("vendor", "spare", "spatial")]
    SigmfSource(write_capture(tmp_path / "x", IQ, {"core:extensions": needed}), LINK)
    assert caplog.messages[-1].endswith("not optional, but are unknown here and ignored: vendor")
    rates = [{"sdrangel:sample_rate": RATE}, {"core:sample_start": 9, "sdrangel:sample_rate": 2 * RATE}]
    with pytest.raises(InputError, match="changes its sample rate"):
        SigmfSource(write_capture(tmp_path / "x", IQ, {}, rates), LINK)


@pytest.mark.parametrize("key", ["core:global_index", "core:datetime", "core:offset"])
@pytest.mark.parametrize("lates", [(10, 0, 364, 10), (0, 0, 1200, 0)])
def test_streams_that_start_apart_are_brought_together(tmp_path, key, lates, caplog):
    def stream(antenna, late):
        said = {key: stamp(late) if key == "core:datetime" else late}
        return IQ[late:, antenna], *((said, [{"core:sample_start": 0}]) if key == "core:offset" else ({}, [said]))

    path = collection(tmp_path, map(stream, range(4), lates))
    assert np.array_equal(samples_of(path), IQ[lates[2] :]) and f"a2 starts {lates[2]} samples after" in caplog.text


def test_samples_before_a_streams_first_capture_do_not_shift_it(tmp_path):
    early = IQ[:, 0], {}, [{"core:sample_start": 100, "core:global_index": 0}]
    assert np.array_equal(
        samples_of(collection(tmp_path, [early, *((IQ[100:, i], {}, []) for i in (1, 2, 3))])), IQ[100:]
    )


def test_a_gap_in_any_stream_is_a_gap_in_all(tmp_path):
    def stream(antenna, start, end):
        captures = [{"core:sample_start": 0}, {"core:sample_start": start, "core:global_index": end}]
        return np.delete(IQ[:, antenna], slice(start, end)), {}, captures

    path = collection(tmp_path, [stream(0, 9, 9), stream(1, 50, 414), stream(2, 400, 500), stream(3, 3000, 3001)])
    assert np.array_equal(samples_of(path), np.delete(IQ, [*range(50, 500), 3000], axis=0))
    assert gaps_of(path) == [(500, 450), (3001, 1)]


def test_streams_that_disagree_are_named(tmp_path, caplog):
    hosts = [(IQ[:, i], {}, [{"core:datetime": stamp(0, 9, 1_234_567 * i)}]) for i in range(4)]
    assert np.array_equal(samples_of(collection(tmp_path, hosts)), IQ) and "start 0.0037 s apart" in caplog.text
    tunings = [(IQ[:, i], {}, [{"core:frequency": 2e9 + (50 if i == 3 else 0.1 * i)}]) for i in range(4)]
    with pytest.raises(InputError, match="tuned to different frequencies, a0 to 2000000000 Hz and a3"):
        samples_of(collection(tmp_path, tunings))


def test_a_replaced_stream_fails_the_collections_hash(tmp_path, capsys, caplog):
    path = collection(tmp_path, [(IQ[:, i], {}, []) for i in range(4)])
    info([path], check_hash=True)
    assert "matches" in capsys.readouterr().out
    for suffix in (".sigmf-meta", ".sigmf-data"):
        (tmp_path / f"a2{suffix}").write_bytes((tmp_path / f"a3{suffix}").read_bytes())
    with pytest.raises(InputError, match="the metadata of a2 does not match"):
        info([path], check_hash=True)
    SigmfSource(path, LINK)
    assert "DOES NOT MATCH" in capsys.readouterr().out and "a2 does not match the collection's hash" in caplog.text


def test_channel_index_and_phase_offset_are_used(tmp_path, caplog):
    def stream(antenna):
        fields = {"spatial:num_elements": 4, "spatial:channel_index": antenna}
        turned = IQ[:, antenna] * np.complex64(np.exp(1j * np.radians(70 * antenna)))
        return turned, fields, [{"spatial:phase_offset": 70 * antenna}]

    for shared in ({}, {"spatial:element_geometry": SQUARE}):
        path = collection(tmp_path, map(stream, (2, 0, 3, 1)), **shared)
        np.testing.assert_allclose(samples_of(path), IQ, atol=1e-6)
    assert not caplog.text
    samples_of(collection(tmp_path, map(stream, (0, 1, 1, 3))))
    assert "gives two channels one number" in caplog.text


def test_geometry_is_used_or_the_conflict_is_named(tmp_path, caplog):
    def placed(points, samples=IQ):
        geometry = [{"point": point} for point in np.round(points, 4).tolist()]
        return write_capture(tmp_path / "x", samples, {}, [{"spatial:element_geometry": geometry}])

    square, order = np.array([entry["point"] for entry in SQUARE]), [2, 0, 3, 1]
    assert np.array_equal(samples_of(placed(square[order] + 5, IQ[:, order])), IQ) and not caplog.text
    with pytest.raises(InputError, match="not the link's array") as refusal:
        samples_of(placed(0.8 * square))
    advised = replace(LINK, positions=json.loads(str(refusal.value).partition("= ")[2]))
    assert np.array_equal(samples_of(tmp_path / "x", advised), IQ) and not caplog.text
    assert np.allclose(advised.places, 0.8 * LINK.places, atol=1e-3)
    assert np.array_equal(samples_of(placed(square[:, [2, 1, 0]])), IQ) and "turned" in caplog.text


def test_a_recording_has_its_links_places_which_a_mended_link_overrules(tmp_path, caplog):
    circle = replace(LINK, positions=[[0.4, 0], [0, 0.4], [-0.4, 0], [0, -0.4]])
    frames = list(antenna_frames(circle, frames=1))
    SigmfSink(tmp_path / "x").drain(frames)
    geometry = json.loads((tmp_path / "x.sigmf-meta").read_text())["captures"][0]["spatial:element_geometry"]
    assert geometry[3]["point"] == pytest.approx([0, 0, -0.8 * HALF_WAVE])
    assert np.array_equal(samples_of(tmp_path / "x", None), frames[0].samples) and not caplog.text
    assert np.array_equal(
        samples_of(tmp_path / "x", replace(circle, positions=circle.positions[::-1])), frames[0].samples
    )
    assert "another array geometry" in caplog.text


def test_info_shows_the_time_the_gaps_and_the_origin(tmp_path, capsys):
    place = {"type": "point", "coordinates": [12.34, 43.21, 9]}
    captures = [{"core:datetime": stamp(0)}, {"core:sample_start": 1500, "core:datetime": stamp(1500 + 6000)}]
    path = write_capture(tmp_path / "x", IQ, {"core:license": "CC0", "core:geolocation": place}, captures)
    info([path], write_link(tmp_path / "link.toml", LINK))
    text = " ".join(capsys.readouterr().out.split())
    assert "start 2025-03-01T12:00:00.000000000Z end 2025-03-01T12:00:00.050000000Z" in text
    assert "6000 more lost" in text and "license CC0 place latitude 43.21, longitude 12.34, 9 m" in text
