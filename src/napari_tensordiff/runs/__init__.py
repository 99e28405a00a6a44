"""Stored runs, which compute a result into a file block by block, and can continue after an interruption.

The result grows in a *staging folder* beside its destination, and is *published* by moving it there. A
*journal* lists the finished blocks. Work is written as *procedures*: generators that yield steps of tasks,
which a *pool* of threads or of cluster workers runs (see `pool.py`).
"""
