"""`otfs transmit`."""

import itertools
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from blocks.files.link_file import load_link
from blocks.files.text_files import as_text
from blocks.files.whole_file import is_stream
from blocks.recording.dataset import DATA, META, base_name
from blocks.recording.datatypes import SampleType
from blocks.recording.saving import refuse_existing, write_samples, write_waveform
from blocks.transmitter.burst_writer import MAX_ANNOTATED, BurstWriter
from blocks.transmitter.message_lines import Message, MessageLines, from_hex
from blocks.transmitter.transmitting import transmit_bits
from flowgraphs.cli.receiver import ConfigOption
from flowgraphs.cli.terminal import counted, say
from otfs_dsp import InputError, Link
from otfs_dsp.errors import check_id, check_number
from otfs_dsp.packets.sending import as_payload
from otfs_dsp.resample import oversampling
from otfs_dsp.transmit import USUAL_LEVEL, check_sending_rate

_USUAL_TYPE = "cf32_le"


def transmit(
    out: Annotated[str, Argument(metavar="OUT", help="The base name of a SigMF recording, or - for standard output.")],
    device: Annotated[str | None, Option(metavar="ID", help="Which device this is, such as 7 or 0x260100AB.")] = None,
    message: Annotated[str | None, Option(metavar="TEXT", help="What it sends, as UTF-8.")] = None,
    hex_digits: Annotated[str | None, Option("--hex", metavar="DIGITS", help="Or any bytes, such as 00ff0a.")] = None,
    messages: Annotated[
        str | None,
        Option(metavar="FILE", help='Or a burst for each line {"id": 7, "payload": "00ff"}; - is standard input.'),
    ] = None,
    config: ConfigOption = None,
    pilot: Annotated[
        int | None, Option(metavar="P", help="Which shared pilot to use.  [default: a random one for each burst]")
    ] = None,
    sample_rate: Annotated[
        float | None,
        Option(metavar="HZ", help="The radio's.  [default: a multiple of the link's that covers its band]"),
    ] = None,
    datatype: Annotated[str, Option(metavar="TYPE", help="The radio's, such as ci16_le or cs8.")] = _USUAL_TYPE,
    raw: Annotated[bool, Option("--raw", help="OUT is a file or a named pipe for the bare samples.")] = False,
    repeat: Annotated[
        int, Option(min=0, metavar="N", help="Bursts for each message. With raw samples, 0 is no end.")
    ] = 1,
    gap: Annotated[float, Option(metavar="SECONDS", help="The silence after each burst.")] = 0.0,
    level: Annotated[float, Option(metavar="X", help="The largest I or Q, as a share of full scale.")] = USUAL_LEVEL,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an existing file.")] = False,
    bits: Annotated[
        bool, Option("--bits", help="In place of samples, a line of hexadecimal for each burst, for a GMSK radio.")
    ] = False,
) -> None:
    """Write devices' bursts, for a radio to send."""
    link = load_link(config) if config else Link()
    _check_choice(device, message, hex_digits, messages, repeat)
    if bits and (sample_rate, datatype, gap, level) != (None, _USUAL_TYPE, 0, USUAL_LEVEL):
        raise InputError("--bits gives no samples, so leave out --sample-rate, --datatype, --gap and --level")
    _check_output(out, raw or bits, repeat, overwrite, is_text=bits)

    with ExitStack() as files:
        if messages is not None:
            given = _read_messages(link, messages, files)
        else:
            payload = as_payload(link, message if hex_digits is None else from_hex("--hex", hex_digits))
            given = [Message(check_id("--device", device, link.devices), payload)]
        bursts = _repeated(given, repeat)
        if bits:
            _write_bits(out, link, bursts, pilot)
        else:
            rate = _checked_rate(link, sample_rate)
            writer = BurstWriter(
                link,
                rate,
                SampleType.iq(datatype),
                level=check_number("--level", level, 1e-3, 1),
                silence=round(check_number("--gap", gap, 0, 1e6) * rate),
                warn=_warn,
                pilot=pilot,
                annotate=out != "-" and not raw,
            )
            _write_iq(out, writer, bursts, "some devices" if device is None else f"device {device}")
    if isinstance(given, MessageLines) and given.skipped:
        raise InputError(f"{counted(given.skipped, 'line')} could not be sent")


def _write_bits(out: str, link: Link, bursts: Iterable[Message], pilot: int | None) -> None:
    size = len(transmit_bits(link, 0, b"", pilot=pilot))  # which refuses a bad link before anything is written
    _write_raw(out, (f"{transmit_bits(link, *burst, pilot=pilot).hex()}\n".encode() for burst in bursts))
    radio = f"{link.sample_rate:.9g} bit/s, a deviation of {link.sample_rate / 4:.9g} Hz and a BT of {link.bt}"
    say(f"Each line is a burst of {size} bytes, to be sent with {radio}.")


def _write_iq(out: str, writer: BurstWriter, bursts: Iterable[Message], senders: str) -> None:
    datatype = writer.sample_type.name
    where = "standard output" if out == "-" else out
    if writer.annotate:
        where = base_name(out) + DATA
        write_waveform(
            out,
            writer.pieces(bursts),
            writer.annotations,
            datatype=datatype,
            sample_rate=writer.sample_rate,
            frequency_hz=writer.link.carrier_hz,
            description=f"The OTFS signal of {senders}, to be transmitted.",
        )
    else:
        _write_raw(out, writer.pieces(bursts))
    what = f"{counted(writer.count, 'burst')} of {writer.length} samples"
    say(f"Wrote {what}, as {datatype} at {writer.sample_rate / 1e6:.9g} MS/s, to {where}.")


def _warn(words: str) -> None:
    say(f"warning: {words}")


def _checked_rate(link: Link, sample_rate: float | None) -> float:
    if not link.rolloff:
        _warn("the link has no rolloff, so the signal fills its band to the edge; for radios, set rolloff = 0.25")
    if sample_rate is None:
        return oversampling(link) * link.sample_rate if link.rolloff else link.sample_rate
    check_sending_rate(link, check_number("--sample-rate", sample_rate, 1e-3))
    return sample_rate


def _check_choice(
    device: str | None, message: str | None, hex_digits: str | None, messages: str | None, repeat: int
) -> None:
    """Refuse flags that do not say, in exactly one way, who sends what."""
    if sum(value is not None for value in (message, hex_digits, messages)) != 1:
        raise InputError("give exactly one of --message, --hex and --messages")
    if messages is None and device is None:
        raise InputError("give --device, the id of the sender")
    if messages is not None and device is not None:
        raise InputError("each line of --messages has its own id, so leave out --device")
    if messages is not None and not repeat:
        raise InputError("--repeat 0 would never get past the first line of --messages")


def _check_output(out: str, raw: bool, repeat: int, overwrite: bool, is_text: bool) -> None:
    if out == "-":
        if not sys.stdout or (sys.stdout.isatty() and not is_text):
            raise InputError("standard output is a terminal, or closed; pipe the samples into a radio, or name a file")
    elif raw:
        refuse_existing(Path(out), overwrite)
        if not repeat and not is_stream(Path(out)):
            raise InputError("--repeat 0 never ends, so it needs standard output or a named pipe")
    elif 0 < repeat <= MAX_ANNOTATED:
        for suffix in (DATA, META):
            refuse_existing(Path(base_name(out) + suffix), overwrite)
    else:
        raise InputError(f"a recording holds 1 to {MAX_ANNOTATED} bursts; for more, write raw samples")


def _read_messages(link: Link, name: str, files: ExitStack) -> Iterable[Message]:
    """The messages of a file, which are all checked before any is sent; or those of a pipe, as they come."""
    if name == "-":
        if not sys.stdin:
            raise InputError("standard input is closed, so --messages - has nothing to read")
        return MessageLines(link, sys.stdin.buffer, "standard input", _warn)
    try:
        file = files.enter_context(Path(name).open("rb"))  # noqa: SIM115 (the caller closes `files`)
    except OSError as error:
        raise InputError(f"{name}: {error.strerror}") from None
    if is_stream(Path(name)):
        return MessageLines(link, file, name, _warn)
    checked = list(MessageLines(link, files.enter_context(as_text(file)), name))
    if not checked:
        raise InputError(f"{name} holds no message")
    return checked


def _repeated(messages: Iterable[Message], repeat: int) -> Iterator[Message]:
    for message in messages:
        yield from itertools.repeat(message, repeat) if repeat else itertools.repeat(message)


def _write_raw(out: str, pieces: Iterable[bytes]) -> None:
    if out != "-":
        write_samples(Path(out), pieces)
        return
    for piece in pieces:
        sys.stdout.buffer.write(piece)
        sys.stdout.buffer.flush()
