from dataclasses import replace

import numpy as np

from blocks import (
    DeviceTransmitter,
)
from blocks.device_transmitter import bursts_of
from otfs_dsp import (
    Device,
    Link,
    Packet,
    device_grid,
    encode_packet,
    modulate,
)
from otfs_dsp.shared_pilots import from_air, id_warning, to_air
from tests.blocks.fleets import FLEET, GRID, RADIO


def test_a_burst_is_the_released_burst_of_its_pilot_with_the_id_before_the_message():
    released = Link(**GRID, **RADIO, slotted=False, devices=4)
    bursts = bursts_of(DeviceTransmitter(FLEET, load=30, message=b"\0hi").frame(0))
    assert {device.pilot for device, _ in bursts} == {0, 1, 2, 3} and bursts[-1][0].id > 2**31
    for device, waveform in bursts:
        cells = encode_packet(released, device.pilot, device.id.to_bytes(4, "big") + b"\0hi")
        np.testing.assert_allclose(waveform, modulate(released, device_grid(released, device.pilot, cells)), atol=1e-7)
        assert from_air(FLEET, to_air(FLEET, device)) == device


def test_an_id_that_is_no_devices_is_named():
    link = replace(FLEET, devices=1000)
    last, beyond, short = (
        from_air(link, Device(1, packet=Packet(bytes.fromhex(x)))) for x in ("000003e7", "000003e8", "07")
    )
    assert id_warning(link, last) is None and "id 1000" in id_warning(link, beyond)
    assert short.id is None and "too short" in id_warning(link, short)
