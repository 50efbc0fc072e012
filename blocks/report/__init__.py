"""The HTML report: what is kept of a run, its pictures, and the page."""
