"""The forward methods. All of them compute the same linear map."""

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
