"""The labels of an xarray series, as groups within its store that xarray itself writes."""

import errno
import json
import math
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ..._errors import LaguerreError, warn
from ..places import Named, for_zarr
from ..remote.objects import Remote
from ..remote.requests import DeniedError
from .format import LABELS, ROOT, chunk_key

# The coefficients as a `DataArray`, and the name and the coordinates of its time dimension.
Labels = tuple[Any, tuple[Hashable, dict[Hashable, object]] | None]


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*does not have a Zarr V3 specification")
        yield


def _plain(value: object) -> object:
    """An attribute as JSON can hold it."""
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        return value.tolist()
    warn(f"an attribute of the type {type(value).__name__} is saved as its text")
    return str(value)


def _load_group(place: Any) -> Any:
    """One group of labels, as a `Dataset` in memory."""
    import xarray

    with _quietly():
        return xarray.load_dataset(place, engine="zarr", consolidated=False)


def _warn_unless_kept(group: Any, written: Any) -> None:
    """Warn of each label that does not read back as it is from the Zarr store `written`.

    xarray applies attributes such as `scale_factor` as it reads, and Zarr has no missing string.
    """
    try:
        loaded = _load_group(written).variables
    except Exception as error:  # xarray's decoders raise errors of many types
        warn(f"Series.load will fail on these labels ({error}); drop that one, and save again")
        return
    for name, label in group.variables.items():
        # A missing string returns as an empty one, and `identical` calls those equal.
        has_missing_strings = label.dtype == object and label.isnull().any()
        if name not in loaded:
            warn(f"the label {name!r} will be missing after loading; rename it, and save again")
        elif has_missing_strings or not label.identical(loaded[name]):
            warn(f"the label {name!r} will have other values or attributes after loading")


def label_objects(labels: Labels) -> dict[str, Any]:
    """The files that hold the labels, by their paths within the store."""
    import xarray
    import zarr
    from zarr.codecs import Crc32cCodec, ZstdCodec

    array, times = labels
    stacked = {
        dimension: list(index.names)
        for dimension, index in array.indexes.items()
        if dimension in array.dims and index.nlevels > 1
    }
    traces = array.reset_index(list(stacked)).coords.to_dataset().compute()
    facts = {"dims": array.dims, "name": array.name, "attrs": array.attrs, "stacked": stacked}
    facts["time"] = times[0] if times else None
    traces.attrs = {"series": json.dumps(facts, default=_plain)}
    groups = {"traces": traces, "times": xarray.Dataset(coords=times[1] if times else {})}
    codecs = ZstdCodec(), Crc32cCodec()
    objects: dict[str, Any] = {}
    try:
        for name, group in groups.items():
            written: dict[str, Any] = {}
            in_memory = zarr.storage.MemoryStore(written)
            with _quietly():
                group.drop_encoding().to_zarr(
                    in_memory,
                    encoding={label: {"compressors": codecs} for label in group.variables},
                    write_empty_chunks=True,  # so that a missing chunk can only be damage
                    zarr_format=3,
                    consolidated=False,
                )
            _warn_unless_kept(group, in_memory)
            objects |= {f"{LABELS}/{name}/{key}": value for key, value in written.items()}
    except (TypeError, ValueError) as error:
        raise LaguerreError(
            f"the series' labels cannot be saved ({error}); drop that one"
        ) from None
    return objects


def _is_visible(place: Named) -> bool:
    """Whether a place exists. To those who may not list it, a bucket denies a missing object."""
    with suppress(DeniedError):
        return place.exists()
    return False


def _chunk_keys(groups: dict[str, Any]) -> Iterator[str]:
    """The key of each chunk that these datasets must have in their store.

    An array with no checksum is of an earlier release, which left out chunks of the fill value.
    """
    from zarr.codecs import Crc32cCodec

    for name, group in groups.items():
        for label, array in group.variables.items():
            if Crc32cCodec() in array.encoding.get("compressors", ()):
                sizes = zip(array.shape, array.encoding["chunks"], strict=True)
                for place in np.ndindex(*(math.ceil(size / chunk) for size, chunk in sizes)):
                    yield chunk_key(f"{LABELS}/{name}/{label}", place)


def read_labels(store: Named, values: Any) -> Labels:
    """The values with their labels, or as they are if the store has none."""
    on_web = isinstance(store, Remote) and store.on_web
    if on_web or not _is_visible(store / LABELS):
        # xarray must list the folder. A server may refuse that, and yet give the files in it.
        if _is_visible(store / LABELS / "traces" / ROOT):
            warn(f"{store}: its server does not list its labels, so they are left out")
        return values, None
    try:
        import xarray
    except ImportError:
        warn(f"{store}: its labels need xarray, which is not installed, so they are left out")
        return values, None
    try:
        traces = _load_group(for_zarr(store / LABELS / "traces"))
        times = _load_group(for_zarr(store / LABELS / "times"))
        if missing := store.first_missing(LABELS, _chunk_keys({"traces": traces, "times": times})):
            raise ValueError(f"the chunk {missing} is missing")  # Zarr has read it as a fill value
        facts = json.loads(traces.attrs["series"])
        array = xarray.DataArray(
            values, traces.variables, facts["dims"], facts["name"], facts["attrs"]
        )
        time_labels = (facts["time"], dict(times.variables)) if facts["time"] else None
        return array.set_index(facts["stacked"]), time_labels
    except (KeyError, OSError, RuntimeError, ValueError) as error:  # Zstandard raises RuntimeError
        if isinstance(error, OSError) and error.errno in (errno.EIO, errno.EACCES):  # no damage
            raise
        raise LaguerreError(
            f"{store}: the store is damaged: its labels cannot be read ({error}); restore them, or "
            f"remove the folder {LABELS}"
        ) from None
