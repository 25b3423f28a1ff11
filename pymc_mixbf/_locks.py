"""The locks on what a whole process shares. Take them in this order."""

import threading

# PyTensor's settings belong to the process, so one thread at a time works on graphs.
GRAPH_LOCK = threading.RLock()
# One for all opaque operations, since two of them may call one solver that has global state.
PERFORM_LOCK = threading.RLock()
