"""Make Python's garbage collector run less often, in every process of the tests.

PyTorch and its neighbours create about a million objects that never become garbage. By default
the collector walks them again and again, which takes a third of the time of importing them.
"""

import atexit
import gc

gc.set_threshold(100_000)
atexit.register(gc.freeze)  # so that they are not walked once more at the exit
