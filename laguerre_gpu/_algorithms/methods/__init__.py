"""The forward methods. All of them compute the same linear map."""

from collections.abc import Callable

from ..._backends.base import Backend
from ..problem import Problem
from .base import Method
from .direct import Direct
from .fast import fast
from .matrix import Matrix
from .padded import Padded
from .split import split

METHODS: dict[str, Callable[[Problem, Backend], Method]] = {
    "padded": Padded,
    "matrix": Matrix,
    "direct": Direct,
    "split": split,
    "fast": fast,
}
