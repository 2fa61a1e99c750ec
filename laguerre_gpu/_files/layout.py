"""How a file lays out its traces: everything about it but their samples and headers."""

from dataclasses import dataclass

import numpy as np

from .segy import headers as h
from .segy.samples import sample_size

KINDS = ("segy", "su", "npy", "binary")  # the last is bare samples, with no header at all
SEISMIC_NAMES = {"segy": "SEG-Y", "su": "SU"}  # for messages
_LENGTH_UNITS = {1: "metres", 2: "feet"}  # by their codes in the binary header


@dataclass(frozen=True)
class Envelope:
    """A file's format and sampling, with the bytes before and after its traces."""

    kind: str  # one of `KINDS`
    byte_order: str  # "<" or ">"
    sample_format: str
    n_samples: int
    dt: float | None  # in seconds, if it is known
    trace_header_size: int = 0
    prelude: bytes = b""  # all that comes before the first trace
    trailer: bytes = b""  # and after the last
    ragged: bool = False  # whether each trace has its own length, of at most `n_samples`

    @property
    def trace_size(self) -> int:
        return self.trace_header_size + self.n_samples * sample_size(self.sample_format)

    @property
    def length_unit(self) -> str | None:
        """The unit of the positions, "metres" or "feet", if a SEG-Y file says which."""
        if self.kind != "segy":
            return None
        code = h.field(np.frombuffer(self.prelude, np.uint8), h.LENGTH_UNIT, self.byte_order)
        return _LENGTH_UNITS.get(int(code))

    @property
    def text(self) -> str:
        """The text header of SEG-Y, as printable lines. Other formats have none."""
        return h.plain_text(self.prelude[: h.TEXT]) if self.kind == "segy" else ""
