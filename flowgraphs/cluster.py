"""Frames shared over a Dask cluster. Dask pickles its traffic, so use only a cluster that you trust."""

from functools import partial

from blocks import Block
from blocks.runtime.dask_pool import DaskPool
from blocks.runtime.replicas import SharedFrames


class ClusterReplicas(SharedFrames):
    """Like Replicas, on a cluster. Frames travel with their tasks, so workers need no access to the recording."""

    def __init__(self, *blocks: Block, address: str) -> None:
        super().__init__(blocks, partial(DaskPool, address=address), "on Dask")
        self.address = address
