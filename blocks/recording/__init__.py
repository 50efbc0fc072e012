"""SigMF on disk: read leniently, written strictly, and both in bounded memory."""
