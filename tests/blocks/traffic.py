from dataclasses import replace

from tests.support import SMALL

UNSLOTTED = replace(SMALL, slotted=False, rolloff=0.25)


T = SMALL.frame_samples
