"""What a measurement ran on."""

import platform
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

from .._backends import gpu_index, resolve_device
from .._compiled import chosen_kernel, described
from .._errors import DeviceError, NoGpuError
from .._threads import default_workers


def describe(device: str, workers: int | None) -> dict[str, str]:
    """The software, the CPU and, unless `device` is "cpu", the GPU, as labelled lines of text."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        model = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = model.splitlines()[0].strip("\t: ")
    libraries = ["numpy", "scipy"]
    facts = {
        "laguerre_gpu": version("laguerre_gpu"),
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "CPU": f"{processor}, {workers or default_workers()} threads",
        "CPU kernel": described(chosen_kernel()),
        "libraries": ", ".join(f"{name} {version(name)}" for name in libraries),
    }
    if device == "cpu":
        return facts
    try:
        gpu = resolve_device("cuda" if device == "auto" else device)
    except NoGpuError as error:
        if device != "auto":
            raise
        return facts | {"GPU": f"none: {error}"}
    except DeviceError as error:
        facts["GPU"] = f"unusable: {error}"
        gpu = device if ":" in device else "cuda:0"
    with suppress(Exception):  # a broken driver is when the other facts matter most
        from .._backends.cuda import gpus

        facts |= gpus.describe(gpu_index(gpu))
    return facts
