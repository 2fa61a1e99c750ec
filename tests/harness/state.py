"""What the tests can see and set of the emulated machine."""

from dataclasses import dataclass, field


@dataclass
class Machine:
    installed: bool = False
    n_devices: int = 2
    launches: list = field(default_factory=list)  # kernels, "fft", "gemm" and "copy", in order
    streams: set = field(default_factory=set)  # on which they were queued
    fft_plans: int = 0
    host_waits: int = 0
    errors: list = field(default_factory=list)  # raised in callbacks, where C cannot pass them on

    def record(self, name, stream):
        self.launches.append(name)
        self.streams.add(stream)

    def reset(self):
        self.launches.clear()
        self.streams.clear()
        self.fft_plans = self.host_waits = 0


machine = Machine()
