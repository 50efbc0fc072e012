import numpy as np
import pytest

from blocks import ReportSink
from blocks.report.pictures import pictures
from blocks.report_sink import take_snapshot
from tests.blocks.fleet_frames import burst


def test_the_plots_of_a_fleet_are_against_utc_and_no_axis_has_an_offset():
    report = ReportSink(None)
    report.drain(burst(i, 1000 * i, None if i % 10 == 9 else b"x") for i in range(0, 20_000, 9))
    figures = {picture.name: picture.figure() for picture in pictures(take_snapshot(report), is_live=False)}
    assert list(figures) == ["traffic", "snr", "pilots", "doppler", "directions"]
    for figure in figures.values():
        figure.draw_without_rendering()
        assert not any(axis.get_offset_text().get_text() for axes in figure.axes for axis in (axes.xaxis, axes.yaxis))
    (traffic,) = figures["traffic"].axes
    assert "12:00:10" in [label.get_text() for label in traffic.get_xticklabels()]
    good, both = (np.median(stairs.get_data().values) for stairs in traffic.patches)
    assert (good, both) == pytest.approx((100, 1000 / 9), rel=0.03)
