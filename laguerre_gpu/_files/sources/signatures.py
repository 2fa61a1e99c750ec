"""Compressed files and formats other than SEG-Y, SU and .npy, known by their first bytes."""

import re
import struct
import zlib

from ..._errors import LaguerreError
from .streams import GZIP_BITS, Compression

HEAD_BYTES = 8192  # of a file's start, which the functions here take as `head`

_AS_NPY = "save the traces with numpy.save"
_DZT = "GSSI's radar format DZT"
_RSF = "a Madagascar header (RSF)"
_RSF_TYPES = {
    "float": "float32",
    "double": "float64",
    "complex": "complex64",
    "char": "int8",
    "uchar": "uint8",
    "short": "int16",
    "int": "int32",
    "long": "int64",
}
# What to do with each format that is not read.
_REMEDIES = {
    "SEG-D": "convert it to SU with Seismic Unix's segdread, or have it written as SEG-Y",
    "HDF5": f"read it with h5py or xarray, and {_AS_NPY}",
    "a MATLAB file": f"read it with scipy.io.loadmat, or h5py for version 7.3, and {_AS_NPY}",
    "a zip archive": "unpack it first. A .npz is one too, and holds .npy files",
    "a tar archive": "unpack it first",
    "compressed with Zstandard": "expand it first, or pipe it in from zstd -dc",
    "miniSEED 3": "convert it to miniSEED 2",
    _DZT: f"read it with readgssi or GPRPy, and {_AS_NPY}",
    "a Git LFS pointer": "fetch the real file with git lfs pull",
    "an HTML page": "the download probably failed; fetch the raw file again",
    "plain text": f"read it with numpy.loadtxt, and {_AS_NPY}. If it is SEG-Y, it is cut short",
}
_MAGIC = {
    rb"MATLAB \d": "a MATLAB file",
    rb"\x89HDF\r\n\x1a\n": "HDF5",
    rb"PK(\x03\x04|\x05\x06)": "a zip archive",
    rb".{257}ustar": "a tar archive",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    rb"MS\x03": "miniSEED 3",
    rb"version https://git-lfs": "a Git LFS pointer",
    rb"(?i)(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!doctype html|html|head|body)": "an HTML page",
    rb"\x55\x3a\x01\x00|\x3a\x55\x00\x01": "SEG-2",
    rb"[0-9 \0]{6}[DRQM][ \0][ -~]{12}(\x07.|.\x07|\x08.|.\x08)|\d{6}V 0(08|10)": "miniSEED",
    rb"..\x80\x58.{12}\x20.{25}\x01\x06": "Fairfield RG16",
    rb"\xff.\x00\x04..[\x08\x10\x20]\x00|\xff[\x00\x07]\x80\x00..[\x08\x10\x20]\x00": _DZT,
    rb".{4}SD[0-9]\.[0-9]": "SEG-D",  # the label of a storage unit
}
# SEG-D without that label starts with a file number, and then one of these format codes.
_SEGD_CODES = rb"..([\x00\x80\x90][\x15\x22\x24\x36\x38\x42\x44\x48\x58\x80]|\x02\x00)"
_SEGD_DATE = slice(10, 16)
WEAK = "SEG-D", _DZT  # signatures that bare samples can spell

_GZIP_TRIAL = 512  # bytes that must start a valid stream
_SAC_HEADER = 632
_SAC_VERSION = 304  # its offset. The count of samples is the third integer after it.
_SAC_FOOTER = 176  # bytes that version 7 adds after the samples
_MOST_UNDECODED = 8  # characters of plain text that may be other than UTF-8


def compression(head: bytes) -> Compression | None:
    """How a file is compressed, if it is in a way that is read."""
    if head.startswith(b"\x1f\x8b\x08"):
        try:  # an SU file's first trace number can spell the same bytes
            zlib.decompressobj(GZIP_BITS).decompress(head[:_GZIP_TRIAL], 1)
        except zlib.error:
            return None
        return "gzip"
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", head):
        return "bzip2"
    return "xz" if head.startswith(b"\xfd7zXZ\0") else None


def format_of(head: bytes, size: int) -> str | None:
    """The format that a file of `size` bytes looks like, in the words of a message."""
    for pattern, name in _MAGIC.items():
        if re.match(pattern, head, re.DOTALL):
            return name
    if re.match(_SEGD_CODES, head, re.DOTALL) and _is_segd_date(head[_SEGD_DATE].hex()):
        return "SEG-D"
    if _is_sac(head, size):
        return "SAC"
    if {"n1", "in"} <= _rsf_fields(head).keys():
        return _RSF
    return "plain text" if _is_plain_text(head) else None


def _is_segd_date(digits: str) -> bool:
    """Whether these are SEG-D's year, a count of blocks, the day and the time, in decimal."""
    year, day_and_time = digits[:2], digits[3:]
    day, hour = day_and_time[:3], day_and_time[3:5]
    return (year + day_and_time).isdigit() and 1 <= int(day) <= 366 and hour < "24"


def _is_sac(head: bytes, size: int) -> bool:
    """Whether, in either byte order, the header has SAC's version and a count that fits `size`."""
    if len(head) < _SAC_HEADER:
        return False
    for order in "<>":
        version, _, _, n_samples = struct.unpack_from(f"{order}4i", head, _SAC_VERSION)
        spare_bytes = size - _SAC_HEADER - 4 * n_samples
        if version in (6, 7) and n_samples > 0 and 0 <= spare_bytes <= _SAC_FOOTER:
            return True
    return False


def _is_plain_text(head: bytes) -> bool:
    text = head.decode("utf-8", "replace")
    is_printable = bool(text) and all(c.isprintable() or c.isspace() for c in text)
    return is_printable and text.count("\ufffd") <= _MOST_UNDECODED


def _rsf_fields(head: bytes) -> dict[str, str]:
    """The key=value pairs of a Madagascar header. A later value replaces an earlier one."""
    text = head.partition(b"\f\f\4")[0].decode("latin-1")  # the samples may follow this mark
    if "\0" in text:
        return {}
    pairs = re.findall(r'(?<!\S)(\w+)=("[^"\n]*"|\S+)', text)
    return {key: value.strip('"') for key, value in pairs}


def _rsf_remedy(fields: dict[str, str]) -> str:
    """How to read the samples that a Madagascar header describes."""
    form, _, kind = fields.get("data_format", "native_float").partition("_")
    if fields["in"] == "stdin" or form == "ascii" or kind not in _RSF_TYPES:
        return "write its samples to a file of their own with sfdd form=native, and read that"
    options = f"--samples {fields['n1']} --dt {fields.get('d1', 'SECONDS')}"
    if kind != "float":
        options += f" --sample-format {_RSF_TYPES[kind]}"
    if form == "xdr":
        options += " --byte-order big"
    return f"its samples are in {fields['in']}, so read that with {options}, or the same in Python"


def refusal(format_name: str, head: bytes) -> LaguerreError:
    """The error for a format that is recognised but not read, with a way to convert it."""
    remedy = _rsf_remedy(_rsf_fields(head)) if format_name == _RSF else _REMEDIES[format_name]
    return LaguerreError(f"it is {format_name}, which is not read; {remedy}")
