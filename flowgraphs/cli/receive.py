"""`otfs receive`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from blocks import GnuRadioSource, PipeSource
from blocks.stream.source_setup import Basis
from blocks.stream.utc import parse_utc
from flowgraphs.cli import early_input
from flowgraphs.cli import receiver as shared
from flowgraphs.cli import replay as reading
from flowgraphs.scenario import load_scenario
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_number


@shared.with_options
def receive(
    options: shared.Options,
    source: Annotated[
        str, Argument(metavar="SOURCE", help="- for standard input, a named pipe, or the address of a ZeroMQ sink.")
    ],
    config: shared.ConfigOption = None,
    datatype: Annotated[
        str, Option(metavar="TYPE", callback=shared.none_unless_given, help="Of the samples, such as ci16_le or cu8.")
    ] = "cf32_le",
    sample_rate: reading.SampleRateOption = None,
    frequency: reading.FrequencyOption = None,
    start: reading.StartOption = None,
    array: Annotated[
        tuple[int, int] | None, Option(metavar="NY NZ", help="The antennas, if they are not the link file's.")
    ] = None,
    topic: Annotated[str, Option(metavar="KEY", help="Take only the ZeroMQ messages of this key.")] = "",
    timeout: Annotated[
        float | None, Option(metavar="SECONDS", help="End once the input has been silent this long.")
    ] = None,
    wait: Annotated[float | None, Option(metavar="SECONDS", help="Fail if no sample has come this soon.")] = None,
    serve: Annotated[int | None, Option(metavar="PORT", help="Show the report live, on the loopback.")] = None,
    aligned: reading.AlignedOption = False,
) -> None:
    """Receive live, from a pipe or from GNU Radio, until the input ends or Ctrl-C. --start also takes "now"."""
    scenario = load_scenario(config) if config else None
    link = scenario.link if scenario else Link()
    if array:
        link = replace(link, array=array, positions=None)
    if start not in (None, "now"):
        parse_utc(start, "--start")
    for flag, value in (("--sample-rate", sample_rate), ("--timeout", timeout), ("--wait", wait)):
        if value is not None:
            check_number(flag, value, 1e-3)
    radio = _open(
        source,
        link,
        topic,
        datatype=datatype or "cf32_le",
        sample_rate=sample_rate,
        frequency_hz=frequency,
        timeout_s=timeout,
        first_timeout_s=wait,
        start=start,
    )
    if datatype:
        radio.setup = replace(radio.setup, datatype=replace(radio.setup.datatype, basis=Basis.FLAG))
    shared.run(options, scenario, [radio], radio.origin, aligned=aligned, serve=serve)


def _open(source: str, link: Link, topic: str, **settings: Any) -> PipeSource | GnuRadioSource:
    if re.fullmatch(r"\w+://.*|([^/]*:)?\d+", source) and not Path(source).exists():
        return GnuRadioSource(source, link, pattern="auto", tags="auto", vlen="auto", topic=topic, **settings)
    if topic:
        raise InputError("--topic is for a ZeroMQ publisher, and a pipe has no keys")
    if ".sigmf" in Path(source).suffix and Path(source).is_file():
        raise InputError(f"{source} is a recording; give it to otfs replay")
    pipe = PipeSource(source, link, **settings)
    if source == "-":
        pipe.resume_after(early_input.take_over())
    return pipe
