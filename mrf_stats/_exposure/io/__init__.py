"""Reading exposure files.

`files` turns bytes into a grid of `cells`, and `layout` finds the table in that grid. The table is then read as `long`
(a row for each loading) or `wide` (the matrix itself, whose `columns` each get one type).
"""
