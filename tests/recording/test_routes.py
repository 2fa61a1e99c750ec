"""Pulses with known times and numbered headers, taken through random routes.

After every step each pulse must be at its true time, under its own number. A step may warn or be
refused only where its rule allows that, and its result is then thrown away.
"""

import pickle
import shutil
import tempfile
import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import laguerre_gpu as lg

DURATION, ETA, WIDTH = 0.8, 600.0, 0.02
SUFFIXES = st.sampled_from([".sgy", ".su"])
# In seconds. Some are no whole number of samples, and SU cannot hold the last.
DELAYS = st.sampled_from([0.0, 0.1, 0.04, -0.02, 0.013, 0.0615])


def gaussian(t, width):
    return np.exp(-0.5 * (t / width) ** 2)


@dataclass(frozen=True)
class Pulses:
    """The truth: one Gaussian in each trace, at a time from the shot."""

    numbers: np.ndarray
    times: np.ndarray
    heights: np.ndarray
    width: float = WIDTH

    def __getitem__(self, index):
        return Pulses(self.numbers[index], self.times[index], self.heights[index], self.width)

    def sampled(self, delays, dt):
        t = delays[:, None] + dt * np.arange(round(DURATION / dt))
        return self.heights[:, None] * gaussian(t - self.times[:, None], self.width)

    def gather(self, delays, dt):
        return lg.Gather(self.sampled(delays, dt), dt, delays, headers={"CDP": self.numbers})

    def lie_within(self, delays):
        """Whether each is whole within its record, and after the shot."""
        margin = 5 * self.width
        after_start = self.times > np.maximum(delays, 0) + margin
        return bool((after_start & (self.times < delays + DURATION - margin)).all())


def as_gather(data):
    return data.to_gather() if isinstance(data, lg.Series) else data


with_gather = precondition(lambda self: isinstance(self.data, lg.Gather))
with_series = precondition(lambda self: isinstance(self.data, lg.Series))


class Routes(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder, self.names = Path(tempfile.mkdtemp()), count()

    def teardown(self):
        shutil.rmtree(self.folder)

    def path(self, suffix):
        return self.folder / f"{next(self.names)}{suffix}"

    def written(self, gather, suffix):
        """In that format, or else in SEG-Y, if SU refuses the delays."""
        in_ms = 1000 * np.asarray(gather.delay)
        path = self.path(suffix if np.allclose(in_ms, np.rint(in_ms)) else ".sgy")
        lg.write_gather(path, gather)
        return path

    @property
    def delays(self):
        return as_gather(self.data).delay

    @contextmanager
    def step(self, may_say=None):
        """Undo the step if it warns or is refused, which it may do only in these words."""
        before = self.data, self.truth, self.from_shot
        with warnings.catch_warnings():
            warnings.simplefilter("error", lg.LaguerreWarning)
            # A Gaussian's tail is never quite zero, and these bytes hold nothing of the pulses.
            warnings.filterwarnings("ignore", "samples before the shot|.*bytes 181")
            try:
                yield
            except (lg.LaguerreWarning, lg.LaguerreError) as said:
                if may_say is None or may_say not in str(said):
                    raise
                self.data, self.truth, self.from_shot = before

    @initialize(delays=st.lists(DELAYS, min_size=2, max_size=4))
    def record(self, delays):
        numbers = 1 + np.arange(len(delays))
        self.truth = Pulses(numbers, 0.38 + 0.01 * numbers, 1.0 * numbers)
        self.data, self.from_shot = self.truth.gather(np.array(delays), 0.004), False

    @invariant()
    def each_pulse_is_at_its_time_under_its_number(self):
        gather = as_gather(self.data)
        assert gather.headers["CDP"].tolist() == self.truth.numbers.tolist()
        expected = self.truth.sampled(gather.delay, gather.dt)
        assert gather.traces.shape == expected.shape
        assert np.abs(gather.traces - expected).max() < 1e-4 * np.abs(expected).max()

    @invariant()
    def the_headers_give_the_delays(self):
        headers = self.data.headers
        stated = headers["DelayRecordingTime"] / np.maximum(-headers["ScalarTraceHeader"], 1)
        assert np.abs(stated - 1000 * self.delays).max() < 1e-6

    @rule(data=st.data())
    def index(self, data):
        numbers = st.integers(0, len(self.data) - 1)
        index = data.draw(
            st.just(slice(None, None, -1)) | st.lists(numbers, min_size=2, max_size=4)
        )
        self.data, self.truth = self.data[index], self.truth[index]

    @rule()
    def pickled(self):
        self.data = pickle.loads(pickle.dumps(self.data))

    @with_gather
    @rule(change=st.sampled_from([0.02, -0.008]))
    def other_delays(self, change):
        delays, truth = self.delays + change, replace(self.truth, times=self.truth.times + change)
        if truth.lie_within(delays):
            self.data, self.truth = replace(self.data, delay=delays), truth

    @with_gather
    @rule(from_shot=st.booleans())
    def transform(self, from_shot):
        with self.step():
            self.data = lg.transform(self.data, eta=ETA, from_shot=from_shot)
            self.from_shot = from_shot

    @with_gather
    @rule(suffix=SUFFIXES, through_store=st.booleans(), from_shot=st.booleans())
    def joined_files(self, suffix, through_store, from_shot):
        with self.step():
            suffix = self.written(self.data, suffix).suffix
            paths = [self.written(part, suffix) for part in (self.data[:1], self.data[1:])]
            if through_store:
                lg.forward_file(paths, store := self.path(".zarr"), eta=ETA, from_shot=from_shot)
                self.data, self.from_shot = lg.open_store(store)[:], from_shot
            else:
                self.data = lg.read_gather(paths)

    @with_gather
    @rule(suffix=SUFFIXES, from_shot=st.booleans(), says_so=st.booleans())
    def bare_terms(self, suffix, from_shot, says_so):
        with self.step(may_say=None if says_so else "from_shot"):
            source, terms = self.written(self.data, suffix), self.path(".npy")
            lg.forward_file(source, terms, eta=ETA, from_shot=from_shot)
            origin = {"from_shot": from_shot} if says_so else {}
            lg.inverse_file(terms, back := self.path(".sgy"), like=source, eta=ETA, **origin)
            self.data = lg.read_gather(back)

    @with_series
    @rule()
    def to_gather(self):
        self.data = self.data.to_gather()

    @with_series
    @rule(dt=st.sampled_from([0.002, 0.004, 0.008]))
    def resample(self, dt):
        n_samples = round(self.data.n_samples * self.data.dt / dt)
        self.data = replace(self.data, dt=dt, n_samples=n_samples)

    @with_series
    @rule(tau=st.sampled_from([0.01, 0.033]))
    def shift(self, tau):
        truth = replace(self.truth, times=self.truth.times + tau)
        if truth.lie_within(self.delays):
            with self.step():
                self.data, self.truth = self.data.shift(tau), truth

    @with_series
    @rule(which=st.integers(0, 3))
    def operations_that_change_nothing(self, which):
        with self.step():
            self.data = [
                lambda series: series.conjugate(1.0).conjugate(1.0),
                lambda series: series.truncate(1.0),
                lambda series: -0.5 * (series * -2),
                lambda series: series.fade(),
            ][which](self.data)

    @with_series
    @rule(by_replace=st.booleans())
    def a_solvers_terms(self, by_replace):
        terms = np.moveaxis(self.data.coefficients, self.data.axis, 0)
        if by_replace:
            with self.step(may_say="with_coefficients"):
                self.data = replace(self.data, coefficients=terms, axis=-1)
        else:
            turned = self.data.with_coefficients(terms, axis=0)
            self.data = turned.with_coefficients(terms.T, axis=-1)

    @with_series
    @rule(delay=st.none() | DELAYS, from_shot=st.booleans(), comes_first=st.booleans())
    def add(self, delay, from_shot, comes_first):
        """The same pulses, recorded with the same delays or with others."""
        delays = self.delays if delay is None else np.full(len(self.data), delay)
        if not self.truth.lie_within(delays):
            return
        in_step = from_shot == self.from_shot and (from_shot or delay is None)
        with self.step(may_say=None if in_step else "from_shot"):
            gather = self.truth.gather(delays, self.data.dt)
            other = lg.transform(gather, eta=ETA, from_shot=from_shot)
            self.data = other + self.data if comes_first else self.data + other
            self.truth = replace(self.truth, heights=2 * self.truth.heights)
            self.from_shot = from_shot if comes_first else self.from_shot

    @with_series
    @rule(delay=st.sampled_from([-0.1, -0.11, -0.07, 0.0]))
    def convolve(self, delay):
        """With a Gaussian of unit area, 0.1 s after the wavelet's first sample."""
        width = np.hypot(self.truth.width, 0.012)
        heights = self.truth.heights * self.truth.width / width
        truth = Pulses(self.truth.numbers, self.truth.times + delay + 0.1, heights, width)
        if truth.lie_within(self.delays) and truth.lie_within(self.delays + delay):
            samples = gaussian(0.004 * np.arange(80) - 0.1, 0.012) / (0.012 * np.sqrt(2 * np.pi))
            with self.step():
                wavelet = lg.transform(lg.Gather(samples, 0.004, delay), eta=ETA)
                self.data, self.truth = self.data.convolve(wavelet), truth

    @with_series
    @rule(way=st.sampled_from(["load", "open", "inverse"]))
    def store(self, way):
        with self.step(may_say="delays do not fit" if way == "inverse" else None):
            self.data.save(store := self.path(".zarr"))
            if way == "inverse":
                lg.inverse_file(store, back := self.path(".sgy"))
                self.data = lg.read_gather(back)
            else:
                self.data = lg.Series.load(store) if way == "load" else lg.open_store(store)[:]

    @with_series
    @rule(delay=st.none() | DELAYS, from_shot=st.booleans())
    def like_another_store(self, delay, from_shot):
        delays = self.delays if delay is None else np.full(len(self.data), delay)
        if not self.truth.lie_within(delays):
            return
        with self.step(may_say=None if self.from_shot or delay is None else "from_shot"):
            self.data.save(store := self.path(".zarr"))
            model = self.truth.gather(delays, 0.004)
            lg.transform(model, eta=ETA, from_shot=from_shot).save(like := self.path(".zarr"))
            lg.inverse_file(store, back := self.path(".sgy"), like=like)
            self.data = lg.read_gather(back)


TestRoutes = Routes.TestCase
TestRoutes.settings = settings(max_examples=40, stateful_step_count=15)
TestRoutes.pytestmark = [pytest.mark.thorough]
