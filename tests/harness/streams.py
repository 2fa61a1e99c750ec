"""Streams that run as late as CUDA allows, so that a missing wait gives wrong data every time."""

import itertools
import threading
from collections import defaultdict, deque

from .state import machine

NULL_STREAM = 0  # of whichever device is current
_LEGACY, _NON_BLOCKING, _NOT_READY = 1, 1, 600

new_handle = itertools.count(16).__next__
_lock = threading.RLock()
_pending = defaultdict(deque)
_queued, _started = defaultdict(int), defaultdict(int)
_non_blocking = set()
_events = {}  # each is a mark: (stream, the number of operations before it)
_devices = {}  # of each stream
_thread = threading.local()


def current_device():
    return getattr(_thread, "device", 0)


def set_device(device):
    _thread.device = device


def create(flags=0, priority=0):
    stream = new_handle()
    _devices[stream] = current_device()
    if flags & _NON_BLOCKING:
        _non_blocking.add(stream)
    return stream


def enqueue(stream, operation=None, after=()):
    """Queue an operation behind the given marks, and return its own."""
    with _lock:
        marks, device = list(after), _devices.get(stream, current_device())
        null = "null", device
        _devices[null], stream = device, null if stream in (NULL_STREAM, _LEGACY) else stream
        if stream not in _non_blocking:  # a device's null and blocking streams wait for each other
            blocking = (s for s in _queued if s not in _non_blocking and _devices.get(s) == device)
            others = [s for s in blocking if s != null] if stream == null else [null]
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
