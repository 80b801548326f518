"""One short file per paper: its parameters, its wiring and its closed forms."""
