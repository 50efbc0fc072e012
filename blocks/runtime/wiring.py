"""Checks on the shape of a flowgraph, made before anything runs."""

from collections.abc import Mapping, Sequence

from blocks.runtime.block import Block, Port
from blocks.runtime.frame import Domain, Frame
from otfs_dsp import InputError


def resolve_ports(blocks: Sequence[Block], upstream: Mapping[Block, Block]) -> dict[Block, Port]:
    """What each block gives, as far as is known. Refuses a connection whose ports do not match."""
    given: dict[Block, Port] = {}
    for block in blocks:
        chain = [block]
        while chain[-1] in upstream:
            if upstream[chain[-1]] in chain:
                raise InputError(f"{block.name} is fed by a loop")
            chain.append(upstream[chain[-1]])
        port = Port()
        for step in reversed(chain):
            if step in upstream and step.input and (reason := mismatch(port, step.input)):
                raise InputError(f"cannot connect {upstream[step].name} to {step.name}: {reason}")
            output = step.output or Port()
            rate = output.sample_rate if output.link else port.sample_rate
            port = Port(output.domain or port.domain, output.link or port.link, rate)
        given[block] = port
    return given


def mismatch(given: Port | Frame, wanted: Port) -> str | None:
    """Why what is `given` does not suit a port, or None if it does."""
    frames_as_stream = given.domain is Domain.ANTENNA_IQ and wanted.domain is Domain.STREAM
    if given.domain and wanted.domain and given.domain is not wanted.domain and not frames_as_stream:
        hint = " (put a FrameSynchroniser or a Framer between)" if given.domain is Domain.STREAM else ""
        return f"it gives {given.domain} where {wanted.domain} is needed{hint}"
    if given.link and wanted.link:
        if given.link != wanted.link:
            return f"the links differ: {given.link.difference(wanted.link)}"
        rates = [port.sample_rate or given.link.sample_rate for port in (given, wanted)]
        if rates[0] != rates[1]:
            return f"it gives {rates[0]:.9g} samples per second where {rates[1]:.9g} are needed"
    return None
