"""What an output may replace, and what becomes of its work after a failure, in any place."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress

from ..._errors import DeviceError, LaguerreError, TooLargeError, warn
from ..places import Named, Place, named
from ..remote.objects import Remote
from ..remote.ranges import Handle
from ..store.format import MARKER, RESULT

JOB = "job.json"  # what an unfinished run was asked to do
LOGS = "blocks-"  # and a job's number: in a bucket, the folder that notes its finished blocks


class Staging(ABC):
    """One output on its way. Within `held` it is written to `result`, which then takes its name.

    `staging_for` describes the arguments.
    """

    _is_contested = False  # whether an earlier run may still be writing to the result

    def __init__(
        self,
        name: Named,
        overwrite: bool,
        sources: Sequence[Place | None],
        names: Sequence[str] | None,
    ) -> None:
        self.name = name
        self._overwrite = overwrite
        self._names = names  # of the files, if the output is a folder of them
        self._target = name.resolved()
        self.folder: Named = self._target.partial  # for the unfinished work
        self.result = self.folder / RESULT
        # Whether a failure must leave the folder as it is, because it holds an earlier run's work.
        self.spares_work = False
        self.has_new_blocks = False  # whether this run has finished any
        for source in sources:
            if source is not None and not isinstance(source, Handle):
                self._check_apart(source.resolved())
            if isinstance(source, Remote) and source.url.archive:
                self._check_apart(named(source.url.archive.rpartition("::")[2]).resolved())
        self._leftovers = self.folder.entries()  # what earlier runs have left
        # A run that another has displaced may log a last block after that one has tidied up.
        only_logs = all(re.fullmatch(rf"{LOGS}\d+", name) for name in self._leftovers)
        if MARKER not in self._leftovers and not only_logs:
            raise self._in_the_way()
        self._check_target()

    def _in_the_way(self) -> LaguerreError:
        return LaguerreError(f"{self.folder} is in the way, and is not our work; move it")

    def _check_apart(self, source: Named) -> None:
        """Refuse an output that would replace the input `source`, or be written into it."""
        target = self._target
        is_input = target.is_same(source)
        if self._names is None:
            holds_input = _holds(target, source)
        else:  # the folder's other files stay
            holds_input = False
            is_input |= source.parts[:-1] == target.parts and source.name in self._names
        if is_input or holds_input or _holds(self.folder, source) or _holds(source, target):
            relation = "is the input" if is_input else "lies in the input, or holds it"
            raise LaguerreError(f"{self.name}: the output {relation}; choose another name")

    def _check_target(self) -> None:
        """Refuse to replace what is not ours, or anything without `overwrite`."""
        if self._names is None:
            replaced = [self.name] if self._would_replace() else []
        else:
            self._never_overwrite("is not a folder" if self._target.is_file() else None)
            names = self._names if self._target.exists() else ()
            replaced = list(filter(None, self._target.each(self._file_in_the_way, names)))
        if replaced and not self._overwrite:
            advice = "replace it with --overwrite, or overwrite=True in Python"
            if JOB in self._leftovers:
                advice += f". To finish the run in {self.folder}, repeat it with --resume as well"
            raise LaguerreError(f"{replaced[0]} already exists; {advice}")

    def _file_in_the_way(self, name: str) -> Named | None:
        """The file of this name in the output's folder, if there is one."""
        file = self.name / name
        if not (file.is_symlink() or file.exists()):
            return None
        if file.is_dir():
            raise LaguerreError(f"{file} is a folder, so it is never overwritten")
        return file

    def _never_overwrite(self, reason: str | None) -> None:
        """Refuse the output, even with `overwrite`, unless `reason` is None."""
        if reason:
            raise LaguerreError(
                f"{self.name} exists and {reason}, so it is never overwritten; choose another name"
            )

    @contextmanager
    def held(self, resumable: bool = False) -> Iterator[None]:
        """Work on the result, then put it in place.

        Work that is `resumable` must begin with `take_over` or `clear`. It is kept after a failure
        that a resumed run might not meet again. Other work starts in an empty folder, and any
        failure removes it. While `spares_work` is set, nothing is removed.
        """
        with self._locked(resumable):
            try:
                if not resumable:
                    self.clear()
                yield
            except BaseException as error:
                if not (self.spares_work or (resumable and self._is_worth_resuming(error))):
                    with suppress(OSError, LaguerreError):  # the first error says more
                        self._abandon()
                raise
            self._commit()
            try:
                self._remove()
            except OSError:  # an error would have the user repeat what is done
                warn(f"{self.name} is complete, but {self.folder} could not be removed; remove it")

    def _is_worth_resuming(self, error: BaseException) -> bool:
        """Whether to keep the work after this error. A refused input would be refused again."""
        if isinstance(error, DeviceError | TooLargeError):  # these depend on the machine's state
            return self.has_new_blocks
        return not isinstance(error, LaguerreError)

    def confirm(self, blocks_are_intact: Iterable[bool]) -> None:
        """Look at each block again, if a run that was displaced may have written over it."""
        if self._is_contested and not all(blocks_are_intact):
            raise OSError("an earlier run was still writing to it")

    def _abandon(self) -> None:
        """Remove all that a failed run has written."""
        self._remove()

    def take_over(self) -> None:  # noqa: B027
        """Go on with an earlier run's work."""

    @abstractmethod
    def clear(self) -> None:
        """Remove an earlier run's work."""

    @abstractmethod
    def has_result(self) -> bool:
        """Whether an earlier run's result may still be there."""

    @abstractmethod
    def log(self, job: int, index: int, line: str) -> None:
        """Note that a block is done. `job` tells the runs with different settings apart."""

    @abstractmethod
    def logged(self, job: int) -> list[str]:
        """The lines that `log` has noted."""

    @abstractmethod
    def _would_replace(self) -> bool:
        """Whether the output would replace something. It raises if that is never allowed."""

    @abstractmethod
    def _locked(self, resumable: bool) -> AbstractContextManager[None]:
        """Keep other runs from writing the same output."""

    @abstractmethod
    def _commit(self) -> None:
        """Give the finished result the output's name."""

    @abstractmethod
    def _remove(self) -> None:
        """Remove the folder."""


def _holds(folder: Named, place: Named) -> bool:
    return place.parts[: len(folder.parts)] == folder.parts
