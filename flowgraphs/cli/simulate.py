"""`otfs simulate`."""

import math
from dataclasses import replace
from typing import Annotated

from typer import Option

from flowgraphs.cli import receiver as shared
from flowgraphs.scenario import Scenario, load_scenario
from otfs_dsp import InputError

_FRAMES = 2
_FLEET_SECONDS = 1.0  # a judgement: enough bursts to fill the air and the report, and few enough to wait for


@shared.with_options
def simulate(
    options: shared.Options,
    config: shared.ConfigOption = None,
    frames: Annotated[
        int | None,
        Option(
            min=1,
            metavar="N",
            callback=shared.none_unless_given,
            show_default=False,
            help="How many frames, or frame times.  [default: 2; with shared pilots, a second's worth]",
        ),
    ] = _FRAMES,
    active: Annotated[int | None, Option(metavar="N", help="Active devices in each frame.  [default: 10]")] = None,
    load: Annotated[float | None, Option(metavar="X", help="Poisson traffic, in bursts per frame time.")] = None,
    snr: Annotated[float | None, Option(metavar="DB", help="The paper's SNR.  [default: 10]")] = None,
    seed: Annotated[int, Option(metavar="N", help="Selects the devices, channels, data and noise.")] = 0,
    message: Annotated[str | None, Option(metavar="TEXT", help="What devices send.  [default: random bytes]")] = None,
) -> None:
    """Transmit, emulate the channel, and receive."""
    scenario = load_scenario(config) if config else Scenario()
    if active is not None and load is not None:
        raise InputError("give either --active or --load")
    if active is not None or load is not None:
        scenario = replace(scenario, active=active, load=load)
    if snr is not None:
        scenario = replace(scenario, snr_db=snr, ebn0_db=None)
    if frames is None:
        frames = max(math.ceil(_FLEET_SECONDS / scenario.link.frame_s) if scenario.link.shared_pilots else 0, _FRAMES)
    scenario.warn_of_limits(frames)
    emulator = scenario.emulator(frames, seed=seed, message=message)
    shared.run(options, scenario, emulator, f"Synthetic IQ at {scenario.snr_db:.3g} dB")
