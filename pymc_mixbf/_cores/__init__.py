"""Work on several cores, with the answer that one core would give.

Threads (`_workers.py`) serve code that releases Python's lock for long. Other work goes to forked
processes: whole jobs (`jobs.py`), the pieces of a long calculation (`pieces.py`), the rows of a
batch (`rows.py`) and Markov chains (`chains.py`).
"""
