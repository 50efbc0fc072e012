from blocks import CollectingSink, Flowgraph
from tests.support import ListSource, antenna_frames, same_frames


def test_it_keeps_the_frames_of_the_latest_run():
    frames, sink = list(antenna_frames()), CollectingSink()
    graph = Flowgraph().connect(ListSource(frames), sink)
    for _ in range(2):
        graph.run()
    assert same_frames(sink.frames, frames)
