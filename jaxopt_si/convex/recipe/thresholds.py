"""The numbers at which a choice changes. Those that depend on the hardware are in `execution/target.py`."""

FEWEST_MEMBERS = 2
"""Of a family. Any higher number would make the number of members a reason to compile again."""

FEWEST_COLD = 8
"""Members whose shared work saves more than their warm starts would."""

NOT_WORTH_ANALYSING = 2e7
"""The work of a lone dense solve that takes about 10 ms, which is less than the analysis of a pattern does."""

LARGEST_TABLEAU = 2**18
"""Entries of a tableau that the members share. A larger one leaves the cache."""

LARGEST_NODE_TABLEAU = 2**19
"""Entries of a node's tableau. A larger one does not fit one kernel."""

LARGEST_LAST_TABLEAU = 2**20
"""Entries for pivoting as a last resort, which then takes about a second for each member."""

BLOCK_LANES = 8
"""Of a chunk of dense blocks or tiles. They fill a vector register, and twice as many would leave the cache."""

LARGEST_TILED = 160
"""Variables of a dense QP in lanes. The matrices of a larger one's chunk are too far outside the cache."""

MOST_TILED_ROWS = 32
"""Rows of the same. With more, forming the normal equations outweighs factoring them, and a library does that best."""

MOST_GRAM_ROWS = 1024
"""A larger Gram matrix leaves the cache, so its rows are computed as they are needed."""

FEWEST_SPLIT = 24
"""Free variables. With fewer, all the pivots cost less than the fewest splitting steps."""

FEWEST_ALONE = 256
"""Entries of a member's own matrices. The loops of a smaller one take longer to start than to run."""

DEFINITE = 1e-8
"""The least eigenvalue of a node's P, as a fraction of its largest, with which pivoting keeps half the digits."""

LARGEST_PIECE = 2**18
"""Entries of a piece's results. Even a few members pay for clearing them all, which then takes a fifth of a
millisecond.
"""

CAREFUL_SLOWDOWN = 4
"""Times that a rescue takes as long as lean steps."""
