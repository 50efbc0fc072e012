"""What blocks stand on: frames, ports, the flowgraph and its ZeroMQ transport."""
