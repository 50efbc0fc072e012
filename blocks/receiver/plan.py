"""How the receiver's blocks are spread over the cores."""

import multiprocessing
import sys
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

from blocks.receiver.chain import Stages
from blocks.receiver.rehearsal import rehearsal_stream, rehearse
from blocks.receiver.stretch_length import MIN_LENGTH
from blocks.receiver.stretches import Stretches
from blocks.runtime.block import Block
from blocks.runtime.frame import Domain
from blocks.runtime.ordered_map import Job, Pool
from blocks.runtime.pools import ProcessPool, affordable_workers
from blocks.runtime.ports import is_small
from blocks.runtime.processes import can_fork
from blocks.runtime.replicas import SharedFrames
from blocks.runtime.sockets import place_for_sockets
from blocks.runtime.thread_pool import ThreadPool
from otfs_dsp.kernels.jit import cores

# Unasked, workers are used only where they repay their start. All four figures are judgements.
_WORTH_A_FORK = 2 * MIN_LENGTH  # frame times of input: a fork takes some tens of milliseconds
_WORTH_A_SPAWN = 1 << 21  # values of input: a fresh interpreter takes a second or two
_MAX_PROCESSES = 16  # each holds a stretch in memory, and one caller feeds them all
_MAX_THREADS = 4  # Python's lock limits more; the kernels split their loops over the other cores

_SMALL_FRAMES_A_TASK = 8  # at most. On the narrow-band link, more were no quicker.

_rehearsed: set[Hashable] = set()  # the chains whose kernels this process has loaded


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What the caller knows of the input, and what the user asked for.

    Attributes:
        length: of the input in frame times, if that is known.
        live: the input comes in real time, so delay matters, and kernels must be loaded before it starts.
        workers: how many processes share the work, whatever the cores; None to choose.
        scheduler: the address of a Dask cluster, to be used instead of processes.
    """

    length: int | None = None
    live: bool = False
    workers: int | None = None
    scheduler: str | None = None


class Plan:
    """The blocks to connect, for some stages.

    Bursts are shared by stretches, among processes. So are small frames, one by one, because their time is in Python.
    Large frames are shared among threads, because their time is in kernels, and they are costly to send. A detector
    of the user's own is shared only on request.

    Attributes:
        blocks: in order. They begin with those of the stages' `framing`.
        sharing: what was chosen, in words.
    """

    def __init__(self, stages: Stages, wishes: Wishes) -> None:
        self._stages = stages
        self._wishes = wishes
        self._shared: SharedFrames | Stretches | None = None
        self._starts_processes = False
        self.sharing = "one worker, in this process"
        self._unshared = self._share()
        self.blocks = [*self._unshared, *filter(None, [self._shared])]

    def rehearse(self) -> None:
        """Load the kernels where the work will run, if that is of use. Call this just before the run.

        This process rehearses first, and forked workers inherit its kernels. The workers of a live run, which may be
        fresh interpreters or on other hosts, also rehearse for themselves.
        """
        stages = self._stages
        kind = stages.given, stages.detector if stages.is_built_in else None, *(block.name for block in stages.blocks)
        is_useful = self._wishes.live or (self._starts_processes and kind not in _rehearsed)
        if not is_useful or stages.given.domain is not Domain.STREAM:
            return
        _rehearsed.add(kind)
        stream = rehearsal_stream(stages.given, stages.frequency_hz, thorough=self._wishes.live)
        frames = rehearse(self._unshared_built_in(), stream)
        if not self._shared or not stages.is_built_in:
            return
        if not self._wishes.scheduler or (self._wishes.live and stages.in_bursts):  # pauses are previewed here
            rehearse(stages.blocks[len(self._unshared) :], frames)
        if self._wishes.live:
            self._shared.job.rehearsal = frames

    def _unshared_built_in(self) -> Sequence[Block]:
        """A detector of the user's own is never shown anything but the real input."""
        stages = self._stages
        return self._unshared if stages.is_built_in else self._unshared[: len(stages.framing) + len(stages.front)]

    def _share(self) -> list[Block]:
        """Give the costly blocks to workers, if any are to be used. Returns the blocks that come before those."""
        stages = self._stages
        blocks = stages.blocks
        if not stages.in_bursts and not stages.back:
            return blocks
        is_light = stages.in_bursts or is_small(stages.given)
        processes = self._wishes.workers or (self._processes_unasked() if is_light else 1)
        threads = min(cores(), _MAX_THREADS) if stages.is_built_in and not self._wishes.workers else 1
        make_pool: Callable[[Job], Pool]
        if self._wishes.scheduler:
            from blocks.runtime.dask_pool import DaskPool  # slow to import

            make_pool = partial(DaskPool, address=self._wishes.scheduler)
            where = "on Dask"
            workers = "the workers of a Dask cluster"
        elif processes > 1:
            ahead = 1 if stages.in_bursts and self._wishes.live else 2
            # A function may be a lambda, or live in __main__, where no other interpreter would find it.
            is_portable = isinstance(stages.detector, str) and not stages.detector.startswith("__main__:")
            make_pool = partial(ProcessPool, workers=processes, name="the receiver", portable=is_portable, ahead=ahead)
            where = f"x{processes}"
            workers = f"{processes} worker processes"
            self._starts_processes = True
        elif threads > 1 and not is_light:
            make_pool = partial(ThreadPool, workers=threads)
            where = f"on {threads} threads"
            workers = f"{threads} threads"
        else:
            return blocks
        if stages.in_bursts:
            self._shared = Stretches(blocks, make_pool, where, length=self._wishes.length, live=self._wishes.live)
            self.sharing = f"overlapping stretches of the stream, on {workers}"
            return []
        first = self._first_shared() if is_light else len(blocks) - len(stages.back)
        self._shared = SharedFrames(blocks[first:], make_pool, where, _SMALL_FRAMES_A_TASK if is_light else 1)
        self.sharing = f"frames, from {blocks[first].name} on, on {workers}"
        return blocks[:first]

    def _processes_unasked(self) -> int:
        is_a_worker = multiprocessing.parent_process() is not None  # whose parent has already shared out the cores
        most = min(affordable_workers(), _MAX_PROCESSES)
        if most == 1 or not self._stages.is_built_in or is_a_worker:
            return 1
        if sys.platform != "linux" or not place_for_sockets():
            return 1
        length = self._wishes.length
        if length is None:
            return most
        link = self._stages.link
        is_worth_a_spawn = length * link.frame_samples * link.antennas >= _WORTH_A_SPAWN
        if length < _WORTH_A_FORK or not (is_worth_a_spawn or can_fork()):
            return 1
        return min(most, length // MIN_LENGTH)

    def _first_shared(self) -> int:
        """Small frames are shared from the framing on. A FrontEnd that cleans stays, to name interference only once."""
        stages = self._stages
        return 1 if stages.given.domain is Domain.ANTENNA_IQ else len(stages.framing)
