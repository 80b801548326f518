"""The public distributions: shapes, seeds and labels handled once, then one short file per family."""
