"""From a payload to data cells, and back: the packet, its codes, the equaliser and the decoder."""
