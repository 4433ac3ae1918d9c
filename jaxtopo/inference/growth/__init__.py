"""Finding a tree with no candidate lines: a start, fits, moves of whole subtrees, and their weights."""
