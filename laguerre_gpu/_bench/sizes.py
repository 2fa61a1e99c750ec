"""The sizes that the benchmark runs."""

from dataclasses import dataclass

from .._choice.parameters import default_eta, enough_terms
from .._dispatch import checks
from .._errors import LaguerreError

DT = 0.008  # seconds, at every size


@dataclass(frozen=True)
class Size:
    """The problem and the number of traces for one table of the benchmark."""

    n_samples: int
    n_terms: int
    eta: float
    n_traces: int
    dtype: str = "float32"

    @classmethod
    def parse(cls, text: str) -> "Size":
        """Read a size from the command line: samples, terms, η and traces, with commas between."""
        try:
            samples_text, terms_text, eta_text, traces_text = text.split(",")
            n_samples = int(samples_text)
            n_terms = int(terms_text)
            eta = float(eta_text)
            n_traces = int(traces_text)
        except ValueError:
            raise LaguerreError(f"a size looks like 1500,8192,1800,1024, not {text!r}") from None
        return cls(n_samples, n_terms, eta, checks.count("the number of traces", n_traces))

    def __str__(self) -> str:
        traces = f"{self.n_traces} traces" if self.n_traces > 1 else f"{self.n_traces} trace"
        series = f"n = {self.n_terms}, η = {self.eta:g}"
        return f"{self.n_samples} samples, {series}, {traces}, {self.dtype}"


# The fast method alone runs at these sizes: the tables of the others would take gigabytes.
DEFAULT = [
    Size(1500, 8192, 1800, 2048),
    Size(15000, 65536, 900, 256),
    Size(1500, enough_terms(1500, DT, default_eta(DT)), default_eta(DT), 2048),
    Size(1500, 8192, 1800, 1024, "float64"),
    Size(1500, 8192, 1800, 1),
]
# Every method runs at the sizes of --full and --quick.
FULL = [
    Size(1500, 4096, 900, 4096),
    Size(1500, 8192, 1800, 4096),
    Size(7500, 32768, 900, 512),
    Size(15000, 65536, 900, 512),
    Size(1500, 8192, 1800, 1),
]
QUICK = [Size(500, 2560, 900, 512)]
