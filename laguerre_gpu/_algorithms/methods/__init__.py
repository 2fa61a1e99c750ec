"""The forward methods. All of them compute the same linear map.

"The paper" is Terekhov's, which docs/paper.md cites. Its Algorithms 1 to 4 are `padded`, `matrix`,
`direct` and `split`, and `fast` is ours. Each sums, over an FFT of the trace, the series of single
harmonics. That gives the series of a periodic function, and they differ in how they remove its
repeats. M̌ is the paper's matrix from the FFT to the terms, with the repeats removed beforehand.
`main_sum.py` has that sum for the paper's methods, and `energy_cut.py` the last step of `padded`.
"""

from .base import Builder, scaling
from .direct import Direct
from .fast import fast
from .matrix import Matrix
from .padded import Padded
from .split import split

METHODS: dict[str, Builder] = {
    "padded": scaling(Padded),
    "matrix": Matrix,
    "direct": scaling(Direct),
    "split": scaling(split),
    "fast": fast,
}
