"""A campaign's folder, and the reading of what is told to it. Start at ledger.py.

The state (state.py) is plain data, which is never changed in place. A call makes a new state, and folder.py commits it
by renaming one file (format.py), under a lock (lock.py). On its way in, a table is converted to rows (reading.py), the
rows are assigned to runs (numbering.py, matching.py), and each run takes its own (merging.py). telling.py joins those.
"""
