"""Python runs this as each child process starts. Fewer collections load torch an eighth sooner."""

import gc

GC_THRESHOLDS = (50_000, 20, 100)
gc.set_threshold(*GC_THRESHOLDS)
