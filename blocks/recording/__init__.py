"""SigMF on disk: read leniently, written strictly, and both in bounded memory.

The reader is our own, because version 1.14 of the `sigmf` package returns header bytes as samples, and mixes up the
recordings of an archive.
"""
