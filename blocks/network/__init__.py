"""Edges to other programs: their endpoints, and GNU Radio's wire format."""
