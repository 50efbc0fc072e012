"""A pass from horizon to horizon, decoded, with a report in results/pass.html."""

from pathlib import Path

from blocks import AngleTransform, Detector, Flowgraph, PacketDecoder, ReportSink, ScoringSink, SfftReceiver
from flowgraphs import load_scenario

if __name__ == "__main__":
    scenario = load_scenario(Path(__file__).with_suffix(".toml"))
    link = scenario.link
    devices, channel = scenario.emulator(frames=14, message="21.5 °C, battery 87%")
    decoder, scoring = PacketDecoder(link), ScoringSink()

    graph = Flowgraph()
    graph.connect(devices, channel, SfftReceiver(link), AngleTransform(link), Detector(link, "pursuit"), decoder)
    graph.connect(decoder, ReportSink("results/pass.html", title="A synthetic pass at 600 km"))
    graph.connect(decoder, scoring)
    graph.run()

    print(f"{scoring.score.packets_received} of {scoring.score.packets_sent} packets decoded; see results/pass.html")
