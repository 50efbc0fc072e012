"""Frames: their tags, their text, and their messages."""

import json
from dataclasses import replace

import numpy as np
import pytest

from blocks import (
    AngleTransform,
    BlockError,
    CollectingSink,
    Detector,
    DeviceTransmitter,
    Domain,
    Flowgraph,
    Frame,
    FrontEnd,
    LeoChannel,
    PacketDecoder,
    Replicas,
    ScoringSink,
    SfftReceiver,
    SigmfSink,
    SigmfSource,
)
from blocks.runtime import message
from otfs_dsp import Detection, Device, InputError
from tests.support import SMALL, ListSource, antenna_frames, detections, same_frames

TAGS = {"mine:level": 3.5, "mine:notes": {"text": "línea\n☃", "list": [1, None, True, 2**63, -0.0]}, "": []}


@pytest.fixture(scope="module")
def frame():
    return next(detections(frames=1, detector="pursuit")).replace(tags=TAGS, time_ns=5)


def test_tags_survive_edges_processes_replicas_and_recordings(tmp_path):
    tagged = [frame.replace(tags={**TAGS, "n": frame.number}) for frame in DeviceTransmitter(SMALL, 2, active=1)]
    back = Replicas(Detector(SMALL, "pursuit"), PacketDecoder(SMALL), workers=2)
    front = LeoChannel(SMALL), FrontEnd(SMALL), SfftReceiver(SMALL), AngleTransform(SMALL)
    Flowgraph().connect(ListSource(tagged), *front, back, SigmfSink(tmp_path / "x")).run(processes=True)
    assert [frame.tags for frame in SigmfSource(tmp_path / "x")] == [frame.tags for frame in tagged]


def test_tags_are_copied_as_json_would_give_them_back(frame):
    given = {"a": (np.float32(1.5), np.int16(2), np.True_), "b": [1]}
    tags = frame.replace(tags=given).tags
    given["b"].append(2)
    assert json.dumps(tags) == '{"a": [1.5, 2, true], "b": [1]}' and frame.tags == TAGS


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (float("nan"), "JSON has no nan"),
        ([1j], r"type complex; give \[real, imaginary\]"),
        (np.zeros(2), "use .tolist"),
        ({1: 2}, "a name must be text"),
        (2**64, "64 bits"),
        ("\ud800", "Unicode"),
        (json.loads("[" * 40 + "]" * 40), "nested"),
    ],
)
def test_a_tag_that_is_not_plain_json_is_refused_by_name(frame, value, words):
    with pytest.raises(InputError, match=f"tag 'mine:x' is not plain JSON: .*{words}"):
        frame.replace(tags={"mine:x": value})
    changed = frame.replace()
    changed.tags["mine:x"] = value
    with pytest.raises(InputError, match=words):
        message.encode(changed)


def test_replace_checks_as_the_constructor_does(frame):
    assert same_frames([frame.replace(number=4)], [replace(frame, number=4)]) and frame.number == 0
    assert frame.replace(samples=frame.samples.astype(complex)).samples.dtype == np.complex64
    with pytest.raises(InputError, match="have shape"):
        frame.replace(samples=frame.samples[1:])
    with pytest.raises(InputError, match="has a detection exactly when"):
        frame.replace(domain=Domain.ANGLE)
    with pytest.raises(TypeError, match="sample"):
        frame.replace(sample=1)


def test_frames_and_detections_print_in_a_line_or_two(frame):
    assert str(frame.detection.ids) in repr(frame) and str(frame.detection.ids) in repr(frame.detection)
    link, devices = replace(SMALL, devices=900), tuple(map(Device, range(900)))
    crowd = Detection(devices, np.zeros((900, 1)), 1.0)
    tags = {f"{number}" * 99: "x" * 999 for number in range(99)}
    crowded = Frame(link, Domain.DETECTIONS, frame.samples, truth=devices, detection=crowd, tags=tags)
    assert len(repr(crowded)) < 240 and len(repr(crowd)) < 160 and "900 in all" in repr(crowd)


def test_devices_are_parsed_once_along_a_chain_and_follow_their_frame(frame):
    once = message.decode(message.encode(frame), SMALL)
    twice = message.decode(message.encode(once.replace(number=7)), SMALL)
    assert same_frames([once], [frame]) and twice.truth is once.truth
    swapped = once.replace(truth=once.detection.devices)
    shorter = Frame(SMALL, Domain.STREAM, np.zeros((5, 6)), truth=once.truth)
    for other in (swapped, shorter):
        meta, *data = message.encode(other)
        assert same_frames([message.decode([json.dumps(json.loads(meta)).encode(), *data], SMALL)], [other])
    assert {note["core:sample_count"] for note in json.loads(meta)["annotations"]} == {5}


def test_the_short_cut_reads_a_damaged_message_as_the_full_parser_does(frame):
    def outcome(text):
        try:
            read = message.decode([text, *parts], SMALL)
        except InputError:
            return None
        return read.number, read.sample_start, read.time_ns, read.truth, read.detection.devices

    meta, *parts = message.encode(frame.replace(tags={}))
    seams = [index + step for index, byte in enumerate(meta) if byte in b"\n" for step in (-1, 1, 2, 23, 46)]
    for at in (*seams[:-2], *range(0, len(meta), 97)):
        for byte in (b"", b",", b"]", b"1", b"}", b'"'):
            damaged = meta[:at] + byte + meta[at + 1 :]
            assert outcome(damaged) == outcome(damaged + b"\n\n"), damaged[at - 40 : at + 40]


def test_process_and_drain_check_domains_and_links_as_connect_does(frame):
    grids = list(SfftReceiver(SMALL).process(antenna_frames(frames=1)))
    with pytest.raises(InputError, match=r"Detector: it gives delay-doppler where .* \(put an AngleTransform between"):
        list(Detector(SMALL).process(grids))
    with pytest.raises(InputError, match="pilot_seed is 0, not 1"):
        list(AngleTransform(replace(SMALL, pilot_seed=1)).process(grids))
    with pytest.raises(InputError, match="where detections is needed"):
        ScoringSink().drain(grids)
    with pytest.raises(InputError, match="takes frames, not ndarray"):
        CollectingSink().drain(frame.samples)
    with pytest.raises(BlockError, match="put an AngleTransform between"):
        Flowgraph().connect(ListSource(grids), Detector(SMALL)).run()
    assert next(Detector(SMALL, "pursuit").process([frame])).detection.ids == frame.detection.ids


def test_a_frame_refuses_samples_of_the_wrong_shape():
    with pytest.raises(InputError, match=r"have shape \(1008, 6\), not \(1008, 5\)"):
        Frame(SMALL, Domain.ANTENNA_IQ, np.zeros((1008, 5)))
