"""The shape of a flowgraph, and the checks that are made on it before anything runs."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from blocks.notices.log import notify
from blocks.runtime.block import Block
from blocks.runtime.frame import Frame
from blocks.runtime.junction import Junction
from blocks.runtime.ports import Port, mismatch
from otfs_dsp import InputError


@dataclass
class Tap:
    """Looks at what a block gives, on that block's own thread, and passes nothing on. The block stays in this process.

    Attributes:
        see: is called with each frame before it is sent, and with each None.
        settled: set by the flowgraph: how many of those frames have been through every block after that one. It is
            infinite once they have all finished.
    """

    see: Callable[[Frame | None], None]
    settled: Callable[[], float] = lambda: 0


class Wiring:
    """Which block feeds which.

    Attributes:
        upstream: every block, in the order of connecting, with those that feed its inputs.
        taps: those of each block that has any.
    """

    def __init__(self, upstream: Mapping[Block, Sequence[Block]] | None = None) -> None:
        self.upstream = {block: list(producers) for block, producers in (upstream or {}).items()}
        self.taps: dict[Block, list[Tap]] = {}

    def connect(self, *blocks: Block) -> None:
        """Join each block to the next."""
        for block in blocks:
            if not isinstance(block, Block):
                raise InputError(f"connect takes blocks, not {block!r:.60}")
            self.upstream.setdefault(block, [])
        for producer, consumer in pairwise(blocks):
            if producer.output is None:
                raise InputError(f"{producer.name} has no output")
            if not input_ports(consumer):
                raise InputError(f"{consumer.name} has no input")
            producers = self.upstream[consumer]
            if len(producers) < len(input_ports(consumer)):
                producers.append(producer)
            elif producer not in producers:
                raise InputError(f"{consumer.name} is already fed by {' and '.join(b.name for b in producers)}")

    def consumers(self, block: Block) -> list[Block]:
        """The blocks that one feeds."""
        return [consumer for consumer, producers in self.upstream.items() if block in producers]

    def origin(self, block: Block) -> Block:
        """The source that is reached by going upstream through first inputs."""
        return self.origin(self.upstream[block][0]) if self.upstream[block] else block

    def replace(self, old: Block, chain: Sequence[Block]) -> None:
        """Put a chain of blocks in the place of one. An empty chain leaves its consumers to what fed it."""
        last = chain[-1] if chain else self.upstream[old][0]
        upstream: dict[Block, list[Block]] = {}
        for block, producers in self.upstream.items():
            if block is old:
                upstream |= zip(chain, [producers, *([part] for part in chain)], strict=False)
            else:
                upstream[block] = [last if producer is old else producer for producer in producers]
        self.upstream = upstream

    def tap(self, block: Block, tap: Tap) -> None:
        """Have a tap look at what a block gives."""
        self.taps.setdefault(block, []).append(tap)

    def check_fed(self) -> None:
        """Refuse a graph with no blocks, or with an input that nothing feeds."""
        if not self.upstream:
            raise InputError("the flowgraph is empty")
        for block, producers in self.upstream.items():
            if len(producers) < len(input_ports(block)):
                which = f"input {len(producers) + 1} of " if producers else ""
                raise InputError(f"nothing feeds {which}{block.name}")

    def warn_of_shared_noise(self) -> None:
        """Name blocks that would add the very same noise."""
        for seed, count in Counter(block._noise_seed() for block in self.upstream).items():
            if seed is not None and count > 1:
                text = f"{count} channels have the seed {seed}, and so the same noise and paths; give each its own"
                notify("shared seeds", text)

    def ports(self) -> dict[Block, Port]:
        """What each block gives, as far as is known. Refuses a connection whose ports do not match."""
        try:
            order = list(TopologicalSorter(self.upstream).static_order())
        except CycleError as error:
            raise InputError(f"{error.args[1][0].name} is fed by a loop") from None
        given: dict[Block, Port] = {}
        for block in order:
            producers = self.upstream[block]
            for producer, wanted in zip(producers, input_ports(block), strict=False):
                reason = mismatch(given[producer], wanted)
                if reason:
                    raise InputError(f"cannot connect {producer.name} to {block.name}: {reason}")
            taken = [given[producer] for producer in producers] or [Port()]
            port = block.joined(taken) if isinstance(block, Junction) else taken[0]
            output = block.output or Port()
            rate = output.sample_rate if output.link else port.sample_rate
            given[block] = Port(output.domain or port.domain, output.link or port.link, rate)
        return {block: given[block] for block in self.upstream}


def input_ports(block: Block) -> Sequence[Port]:
    """A block's inputs, in order."""
    if isinstance(block, Junction):
        return block.inputs
    return () if block.input is None else (block.input,)


def output_of(chain: Sequence[Block]) -> Port:
    """What the last block of a chain gives. Refuses a chain whose ports do not match."""
    wiring = Wiring()
    wiring.connect(*chain)
    return wiring.ports()[chain[-1]]
