"""What the tests can see and set of the emulated machine."""

from dataclasses import dataclass, field

DEFAULT_SHARED_BYTES = 48 << 10  # of a block that does not opt in


@dataclass
class Machine:
    installed: bool = False
    n_devices: int = 2
    shared_bytes: int = 163 << 10  # of a block that opts in, as on an A100
    launches: list = field(default_factory=list)  # kernels, "fft", "gemm" and "copy", in order
    streams: set = field(default_factory=set)  # on which they were queued
    fft_plans: int = 0
    host_waits: int = 0
    transfers: list = field(default_factory=list)  # (host address, bytes) of each over the bus
    memory_queries: int = 0
    errors: list = field(default_factory=list)  # raised in callbacks, where C cannot pass them on

    def record(self, name, stream):
        self.launches.append(name)
        self.streams.add(stream)

    def reset(self):
        self.launches.clear()
        self.streams.clear()
        self.transfers.clear()
        self.fft_plans = self.host_waits = self.memory_queries = 0


machine = Machine()
