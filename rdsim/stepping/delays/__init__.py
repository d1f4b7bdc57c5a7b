"""The history of a run with delays: what is kept of it, and how it is read."""
