"""From a stream to frames: the pulse, resampling, cleaning, timing and the search for bursts."""
