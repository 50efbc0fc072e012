import numpy as np
import pytest

from flowgraphs import Scenario
from otfs_dsp import Impairments, InputError, Link, LinkBudget, Multipath, SatellitePass
from otfs_dsp.detectors import detection_from_channel
from otfs_dsp.errors import check_id


class Tensor:
    """An array of some other library."""

    def __init__(self, value):
        self.tolist = lambda: value


@pytest.mark.parametrize("given", [lambda value: np.array(value)[()], np.array, Tensor])
@pytest.mark.parametrize(
    ("kind", "keys"),
    [
        (Link, {"array": (2, 2), "wideband": True, "devices": 7, "carrier_hz": 1e9}),
        (Multipath, {"paths": 2, "fractional_delays": True}),
        (SatellitePass, {"altitude_km": 500.0, "centre": (48.0, 11.0), "places": ((48.0, 11.0),)}),
        (LinkBudget, {"element_pattern": ((0.0, 0.0), (30.0, -1.0))}),
        (Impairments, {"tcxo_ppm": 2.0, "adc_bits": 8}),
        (Scenario, {"active": 2, "snr_db": 3.0}),
    ],
)
def test_any_librarys_arrays_and_scalars_are_taken(kind, keys, given):
    assert repr(kind(**{key: given(value) for key, value in keys.items()})) == repr(kind(**keys))


def test_an_id_may_be_in_hexadecimal():
    assert [check_id("id", text, 2**32) for text in ("0x10", "010", "260100ab", np.uint32(7))] == [
        16,
        10,
        0x260100AB,
        7,
    ]
    with pytest.raises(InputError, match="id must be a whole number"):
        check_id("id", "seven", 10)


@pytest.mark.parametrize(
    ("ids", "words"), [([1, 1], "twice"), ([1, 50], "at most 49"), ([1], r"\(1, 75, 15, 1, 1\) for 1")]
)
def test_an_error_names_what_is_wrong_and_nothing_else(ids, words):
    with pytest.raises(InputError, match=words):
        detection_from_channel(Link(array=(1, 1)), ids, np.ones((2, 75, 15, 1, 1)))
