"""Studies of a user's own subclass or whole receiver, and of a link with shared pilots."""

import csv
from dataclasses import replace

import pytest

from blocks import Block, BurstReceiver, Detector, Domain, PacketDecoder, Port
from flowgraphs import Scenario
from flowgraphs.experiments import load_study, plot, run_study
from flowgraphs.experiments.curve import Curve
from flowgraphs.experiments.trial import run_trial
from otfs_dsp import InputError, Packet
from otfs_dsp.detectors import ConvSblGamp
from tests.support import NARROWBAND, ROOT, SMALL, write_link

UNSLOTTED = replace(NARROWBAND, slotted=False, devices=6, array=(1, 2))
SHARED = replace(UNSLOTTED, devices=2**32, shared_pilots=4)
SWEEP = '[sweep]\nparameter = "simulation.snr_db"\nvalues = [10]\ntrials = 2\n[[curve]]\n'


class Picky(ConvSblGamp):
    deaf: bool = False

    def __call__(self, link, window):
        return super().__call__(link, window * (not self.deaf))


class Meddler(BurstReceiver):
    """Our burst receiver as a stranger might wrap it: with no times, and perhaps with faults."""

    def __init__(self, link, sample_rate, fault=""):
        super().__init__(link, sample_rate)
        self.fault = fault

    def work(self, frame):
        assert frame.truth is None and not frame.tags
        return self.meddle(super().work(frame))

    def finish(self):
        return self.meddle(super().finish())

    def meddle(self, frames):
        for frame in filter(None, frames):
            if self.fault == "corrupts":
                devices = tuple(replace(device, packet=Packet(b"?")) for device in frame.detection.devices)
                yield frame.replace(detection=replace(frame.detection, devices=devices))
            elif self.fault != "deaf":
                yield from [frame.replace(sample_start=0)] * (2 if self.fault == "repeats" else 1)


class Wire(Block):
    def __init__(self, link):
        self.input = self.output = Port(Domain.ANGLE, link)

    def work(self, frame):
        yield frame


def back_end(link, detector="pursuit"):
    return [Detector(link, detector), PacketDecoder(link)]


def own(name, **options):
    return Curve(name, "", 1, options=options, receiver=f"{__name__}:{name}")


def counts(score):
    return score.packets_sent, score.packets_received, score.misses, score.false_alarms, score.wrong_payloads


@pytest.mark.parametrize("link", [UNSLOTTED, SHARED], ids=["own pilots", "shared pilots"])
def test_a_receiver_of_bursts_is_scored_without_seeing_the_truth(link):
    faults = [own("Meddler", fault=fault) for fault in ("", "deaf", "corrupts", "repeats")]
    scenario = Scenario(link, load=0.3, snr_db=20)
    ours, same, deaf, corrupts, repeats = run_trial(scenario, 7, 0, [Curve("", "pursuit", 1), *faults], True)
    sent = ours.packets_sent
    assert sent > 2 and counts(ours) == counts(same) == (sent, sent, 0, 0, 0)
    assert ours.decisions == same.decisions == 20 * link.air.devices
    assert counts(deaf) == (sent, 0, sent, 0, 0) and counts(corrupts) == (sent, 0, 0, 0, sent)
    assert repeats.packets_received == sent and repeats.false_alarms >= sent


@pytest.mark.parametrize("sample_rate", [None, 2 * SMALL.sample_rate])
def test_our_front_end_feeds_a_receiver_that_takes_frames(sample_rate):
    curves = [Curve("", "convsbl-gamp", 1), own("back_end", detector="convsbl-gamp")]
    ours, theirs = run_trial(Scenario(SMALL, active=2, sample_rate=sample_rate), 7, 1, curves, True)
    assert counts(ours) == counts(theirs) and ours.packets_received > 0
    assert theirs.nmse_db == pytest.approx(ours.nmse_db, abs=0.1)


def test_a_study_gives_options_to_a_subclass_and_to_a_receiver(tmp_path, monkeypatch):
    monkeypatch.setattr(plot, "plot_study", lambda *_: None)
    curves = f'detector = "{__name__}:Picky"\noptions = {{ deaf = true, kernel = [[0.5, 1, 0.5]] }}\n[[curve]]\n'
    curves += f'receiver = "{__name__}:back_end"\noptions = {{ detector = "sbl-gamp" }}\n'
    study = load_study(write_link(tmp_path / "own.toml", more="[simulation]\nactive = 2\n" + SWEEP + curves))
    table, *_ = run_study(study, tmp_path, workers=1)
    assert [row["misses"] for row in csv.DictReader(table.read_text().splitlines())] == ["4", "0"]


def test_the_fleet_links_traffic_can_be_swept_in_either_unit(tmp_path):
    fleet = (ROOT / "recordings/fleet.toml").read_text()
    for key in ("load", "messages_per_s"):
        sweep = f'[sweep]\nparameter = "simulation.{key}"\nvalues = [1, 100]\n[[curve]]\ndetector = "pursuit"\n'
        (tmp_path / "fleet.toml").write_text(fleet + sweep)
        points = load_study(tmp_path / "fleet.toml").points
        assert points[1].scenario.load == pytest.approx(100 * points[0].scenario.load)
        assert points[0].scenario.load == pytest.approx(1 if key == "load" else points[0].scenario.link.frame_s)


@pytest.mark.parametrize(
    ("link", "curve", "words"),
    [
        (SMALL, 'receiver = "pursuit"', "module:name"),
        (SMALL, 'label = "nothing"', "either a detector or a receiver"),
        (SMALL, 'receiver = "builtins:repr"', "must give a block"),
        (SMALL, f'receiver = "{__name__}:back_end"\noptions = {{ detecter = 1 }}', "did you mean 'detector'"),
        (UNSLOTTED, f'receiver = "{__name__}:back_end"', "cannot be made from"),
    ],
)
def test_a_bad_receiver_is_refused_before_the_study_runs(tmp_path, link, curve, words):
    with pytest.raises(InputError, match=words):
        load_study(write_link(tmp_path / "bad.toml", link, SWEEP + curve))


def test_a_receiver_that_gives_no_detections_is_named():
    with pytest.raises(InputError, match="Wire must give frames of detections"):
        run_trial(Scenario(SMALL, active=2), 7, 0, [own("Wire")], False)
