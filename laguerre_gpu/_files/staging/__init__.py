"""Outputs that appear whole or not at all. Until then, their work lies in `OUT.partial`."""

from collections.abc import Sequence

from ..local import Local
from ..places import Named, Place
from .base import Staging
from .bucket import BucketStaging
from .disk import DiskStaging


def staging_for(
    target: Named,
    overwrite: bool,
    *sources: Place | None,
    names: Sequence[str] | None = None,
    store: bool = False,
) -> Staging:
    """Check that an output may be written, and return what writes it.

    The output is a file, or a `store`, or the files with these `names` in the folder `target`.
    """
    if isinstance(target, Local):
        return DiskStaging(target, overwrite, sources, names)
    return BucketStaging(target, overwrite, sources, names, is_store=store)
