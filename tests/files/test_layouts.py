"""SEG-Y and SU files of random layouts, with faults: never a wrong value without a word.

LAYOUT_CASES=50000 runs that many cases.
"""

import os
import struct
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest

import laguerre_gpu as lg

FORMATS = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1"}
# The offset and the struct code of each field that gives the layout.
FIELDS = [(3220, "H"), (3224, "H"), (3268, "I"), (3296, "I"), (3500, "B"), (3501, "B"), (3502, "H")]
FIELDS += [(3504, "h"), (3506, "H"), (3508, "H"), (3512, "Q"), (3520, "Q"), (3528, "i")]
# The byte order, the revision and the flag for one length only repeat what the content shows.
REDUNDANT_FIELDS = {3296, 3500, 3502}
# Before revision 2, these bytes are unassigned, and may hold anything.
REVISION_2_FIELDS = {3268, 3501, 3506, 3508, 3512, 3520, 3528}


class File(NamedTuple):
    content: bytes
    traces: np.ndarray
    order: str
    places: list[int]  # of the trace headers
    ends: list[int]  # of the traces
    modern: bool  # whether it is SEG-Y of revision 2
    n_trailers: int


class Case(NamedTuple):
    intact: File
    content: bytes  # with the fault
    fault: str | int | None  # "cut", or the offset of the field that was changed
    allow_truncated: bool

    @property
    def n_whole_traces(self):
        return sum(end <= len(self.content) for end in self.intact.ends)

    @property
    def must_be_right(self):
        """Whether the fault leaves no doubt, so that neither a refusal nor a warning will do."""
        if self.content == self.intact.content:
            return True
        if self.fault == "cut":
            # Two headers that agree prove a layout. Two that differ could hold one wrong count.
            sizes = np.subtract(self.intact.ends, self.intact.places)
            proven = self.n_whole_traces >= (2 if np.ptp(sizes) == 0 else 3)
            # Without its trailers, a file may be refused for holding less than its header claims.
            return self.allow_truncated and proven and not self.intact.n_trailers
        if self.intact.places[0] == 0:  # SU has no binary header to confirm a count
            return False
        unassigned = self.fault in REVISION_2_FIELDS and not self.intact.modern
        return unassigned or self.fault in REDUNDANT_FIELDS


def text_block(rng, line):
    return line.ljust(3200, rng.choice([" ", "\0"]) or "\0").encode(rng.choice(["ascii", "cp037"]))


def random_file(rng):
    su, order, revision = rng.random() < 0.3, rng.choice(list("<>")), rng.integers(4)
    code = 5 if su else rng.choice(list(FORMATS))
    count, wraps = rng.choice([1, 2, 3, 7, 20, 40]), rng.random() < 0.01
    # Some of these lengths make a trace divide a text block, or be a multiple of a header.
    longest = rng.choice([rng.integers(8, 400), 40, 60, 100, 140, 340, 740])
    count, longest = (min(count, 3), longest + 65536) if wraps else (count, longest)
    ragged = not wraps and rng.random() < 0.15
    lengths = (
        rng.integers(max(4, longest // 3), longest + 1, count) if ragged else [longest] * count
    )
    traces = np.clip(30 * rng.standard_normal((count, max(lengths))), -120, 120).astype(
        FORMATS[code]
    )
    if rng.random() < 0.3:  # muted, dead or sparse
        traces *= [
            np.arange(max(lengths)) > longest // 2,
            rng.random((count, 1)) < 0.5,
            rng.random(traces.shape) < 0.05,
        ][rng.integers(3)]

    content, modern = bytearray(), not su and revision >= 2
    extra, trailers = (rng.choice([0, 0, 1, 2]) * modern for _ in range(2))
    if not su:
        texts = rng.choice([0, 0, 1, 2]) * (revision > 0)
        content += text_block(rng, "C 1 a survey of no importance, " * 9) + bytes(400)
        values = {
            3220: max(lengths) % 2**16,
            3224: code,
            3500: min(revision, 2),
            3501: revision == 3,
        }
        values |= {
            3502: revision > 0 and not ragged,
            3504: texts if revision else rng.choice([0, 0, 1, 2, 9]),
        }
        if modern:
            values |= {3296: 0x01020304, 3512: count * rng.integers(2), 3528: trailers}
            values |= {
                3520: (3600 + 3200 * texts) * rng.integers(2),
                3506: extra,
                3508: rng.integers(20),
            }
        for offset, kind in FIELDS:
            struct.pack_into(order + kind, content, offset, int(values.get(offset, 0)))
        if revision == 2:
            struct.pack_into(order + "I", content, 3506, extra)
        struct.pack_into(order + "H", content, 3216, 4000)
        content += b"".join(text_block(rng, "((SEG: a stanza ver 1.0))") for _ in range(texts))
    places, ends = [], []
    busy = rng.random() < 0.5
    for number, (trace, length) in enumerate(zip(traces, lengths, strict=True)):
        trace[length:], header = 0, bytearray(240)
        struct.pack_into(order + "2i", header, 0, number + 1, number + 1)
        struct.pack_into(order + "2H", header, 114, length % 2**16, 4000)
        if busy:
            struct.pack_into(order + "4i", header, 72, *rng.integers(0, 10**7, 4))
        places.append(len(content))
        content += header + (bytes(232) + b"SEG00001") * extra
        content += trace[:length].astype(order + FORMATS[code]).tobytes()
        ends.append(len(content))
    content += b"".join(text_block(rng, "((SEG: a trailer ver 1.0))") for _ in range(trailers))
    if rng.random() < 0.2:
        content += [b"\x1a", bytes(-len(content) % 4096), bytes(-len(content) % 512)][
            rng.integers(3)
        ]
    return File(bytes(content), traces, order, places, ends, modern, trailers)


def damage(rng, content, order, places):
    """Cut the file, or change one field. It returns "cut", or the field's offset."""
    if rng.random() < 0.3:
        del content[rng.integers(len(content)) :]
        return "cut"
    offset, kind = rng.choice(places) + 114, "H"
    if places[0] and rng.random() < 0.8:
        offset, kind = FIELDS[rng.integers(len(FIELDS))]
    old, stride = (
        struct.unpack_from(order + kind, content, offset)[0],
        np.diff([*places, len(content)])[0],
    )
    choices = (
        rng.integers(20),
        rng.integers(2**15),
        old + 1,
        old // 2,
        2 * old,
        old + stride,
        old + stride // 4,
    )
    value = int(choices[rng.integers(len(choices))]) % 2 ** (8 * struct.calcsize(kind) - 1)
    # Another format of the same size is another file, and no fault of the layout.
    sizes = {1: 4, 2: 4, 3: 2, 5: 4, 6: 8, 8: 1, 9: 8, 10: 4, 11: 2, 12: 8, 16: 1}
    if offset != 3224 or sizes.get(value) != sizes[old]:
        struct.pack_into(order + kind, content, offset, value)
    return int(offset)


def random_case(seed):
    rng = np.random.default_rng(seed)
    intact = random_file(rng)
    content = bytearray(intact.content)
    fault = damage(rng, content, intact.order, intact.places) if rng.random() < 0.75 else None
    return Case(intact, bytes(content), fault, allow_truncated=bool(rng.integers(2)))


def outcome(path, seed):
    case = random_case(seed)
    name = f"seed {seed} (fault: {case.fault})"
    path.write_bytes(case.content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = lg.read_gather(path, 0.004, allow_truncated=case.allow_truncated).traces
        except lg.LaguerreError as error:
            assert not case.must_be_right, f"{name} is refused: {error}"
            return "refused"
    assert {warning.category for warning in caught} <= {lg.LaguerreWarning}
    expected = case.intact.traces[: case.n_whole_traces]
    if case.fault == "cut" and not expected[:, found.shape[1] :].any():
        expected = expected[:, : found.shape[1]]  # the longest trace may be among those cut off
    if np.array_equal(found, expected):
        return "right"
    misread = f"{name} is misread, as {found.shape} for {expected.shape}"
    assert not case.must_be_right, misread
    assert caught, f"{misread}, with no warning"
    return "wrong, with a warning"


@pytest.mark.thorough
def test_each_is_read_right_or_with_a_warning_or_refused(tmp_path):
    cases = int(os.environ.get("LAYOUT_CASES", 1500))
    counts = Counter(outcome(tmp_path / "file", seed) for seed in range(cases))
    print(counts)
    assert counts["right"] > cases / 2


@pytest.mark.parametrize(
    ("seed", "expected"),
    [
        # Two SU traces whose counts have wrapped, and now disagree. Nothing says which is true.
        (1002284, "refused"),
        # The format code is wrong, and the traces fit it if their extra headers count as samples.
        (1019694, "wrong, with a warning"),
        (1020280, "wrong, with a warning"),
        # An intact file of one trace, whose count has wrapped, behind an extended text header.
        (1014825, "right"),
    ],
)
def test_rare_coincidences(tmp_path, seed, expected):
    assert outcome(tmp_path / "file", seed) == expected


@pytest.mark.parametrize("seed", [1019694, 1020280])
def test_a_wrong_format_that_fits_by_coincidence_names_the_true_one(read, seed):
    case = random_case(seed)
    true_format = case.intact.traces.dtype.name
    with pytest.warns(lg.LaguerreWarning, match=rf"would also fit samples of.* {true_format}\b"):
        read(case.content)
    assert np.array_equal(read(case.content, sample_format=true_format).traces, case.intact.traces)
