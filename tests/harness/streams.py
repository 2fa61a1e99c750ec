"""Streams that run as late as CUDA allows, so that a missing wait gives wrong data every time."""

import itertools
import threading
from collections import defaultdict, deque

from .state import machine

NULL_STREAM = 0
_NON_BLOCKING, _NOT_READY = 1, 600

new_handle = itertools.count(16).__next__
_lock = threading.RLock()
_pending = defaultdict(deque)
_queued, _started = defaultdict(int), defaultdict(int)
_non_blocking = set()
_events = {}  # each is a mark: (stream, the number of operations before it)


def create(flags=0, priority=0):
    stream = new_handle()
    if flags & _NON_BLOCKING:
        _non_blocking.add(stream)
    return stream


def enqueue(stream, operation=None, after=()):
    """Queue an operation behind the given marks, and return its own."""
    with _lock:
        marks = list(after)
        if stream not in _non_blocking:  # the null stream and blocking streams wait for each other
            others = [NULL_STREAM] if stream else set(_queued) - _non_blocking - {NULL_STREAM}
            marks += [(other, _queued[other]) for other in others]
        _pending[stream].append((marks, operation))
        _queued[stream] += 1
        return stream, _queued[stream]


def _run_until(stream, count):
    with _lock:
        while _started[stream] < count:
            _started[stream] += 1
            marks, operation = _pending[stream].popleft()
            for mark in marks:
                _run_until(*mark)
            if operation:
                operation()


def synchronize(stream):
    machine.host_waits += 1
    _run_until(*enqueue(stream))


def synchronize_all():
    for stream in list(_queued):
        synchronize(stream)


def record_event(event, stream):
    _events[event] = enqueue(stream)


def wait_for_event(stream, event, flags=0):
    enqueue(stream, after=[_events.get(event, (NULL_STREAM, 0))])


def synchronize_event(event):
    machine.host_waits += 1
    _run_until(*_events.get(event, (NULL_STREAM, 0)))


def query_event(event):
    stream, count = _events.get(event, (NULL_STREAM, 0))
    return _NOT_READY if _started[stream] < count else 0


def destroy_event(event):
    _events.pop(event, None)
