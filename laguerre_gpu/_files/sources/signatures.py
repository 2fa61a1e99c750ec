"""Other formats, known by their first bytes."""

import re
import struct
import zlib

from ..._errors import LaguerreError

_AS_NPY = "save the traces with numpy.save"
_DZT, _RSF = "GSSI's radar format DZT", "a Madagascar header (RSF)"
_RSF_TYPES = {"float": "float32", "int": "int32", "short": "int16", "double": "float64"}
_RSF_TYPES |= {"complex": "complex64", "char": "int8", "uchar": "uint8", "long": "int64"}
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
    rb".{4}SD[0-9]\.[0-9]": "SEG-D",
}
_SEGD_CODES = rb"..([\x00\x80\x90][\x15\x22\x24\x36\x38\x42\x44\x48\x58\x80]|\x02\x00)"
HEAD_BYTES = 8192
WEAK = "SEG-D", _DZT  # signatures that bare samples can spell


def compression(head: bytes) -> str | None:
    if head.startswith(b"\x1f\x8b\x08"):
        try:  # an SU file's first trace number can spell the same bytes
            zlib.decompressobj(31).decompress(head[:512], 1)
        except zlib.error:
            return None
        return "gzip"
    if re.match(rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", head):
        return "bzip2"
    return "xz" if head.startswith(b"\xfd7zXZ\0") else None


def format_of(head: bytes, size: int) -> str | None:
    for pattern, name in _MAGIC.items():
        if re.match(pattern, head, re.DOTALL):
            return name
    if re.match(_SEGD_CODES, head, re.DOTALL) and _is_a_date(head[10:16].hex()):
        return "SEG-D"
    for order in "<>" if len(head) >= 632 else "":
        version, _, _, count = struct.unpack_from(f"{order}4i", head, 304)
        if version in (6, 7) and count > 0 and 0 <= size - 632 - 4 * count <= 176:
            return "SAC"
    if {"n1", "in"} <= _rsf_fields(head).keys():
        return _RSF
    text = head.decode("utf-8", "replace")
    if text and all(c.isprintable() or c.isspace() for c in text) and text.count("\ufffd") < 9:
        return "plain text"
    return None


def _is_a_date(digits: str) -> bool:
    """SEG-D's year, a count of blocks, the day and the time, in binary-coded decimal."""
    return (digits[:2] + digits[3:]).isdigit() and 0 < int(digits[3:6]) < 367 and digits[6:8] < "24"


def _rsf_fields(head: bytes) -> dict[str, str]:
    """A later value replaces an earlier one. The samples may follow a mark."""
    text = head.partition(b"\f\f\4")[0].decode("latin-1")
    pairs = re.findall(r'(?<!\S)(\w+)=("[^"\n]*"|\S+)', text) if "\0" not in text else []
    return {key: value.strip('"') for key, value in pairs}


def _rsf_remedy(fields: dict[str, str]) -> str:
    form, _, kind = fields.get("data_format", "native_float").partition("_")
    if fields["in"] == "stdin" or form == "ascii" or kind not in _RSF_TYPES:
        return "write its samples to a file of their own with sfdd form=native, and read that"
    options = f"--samples {fields['n1']} --dt {fields.get('d1', 'SECONDS')}"
    options += f" --sample-format {_RSF_TYPES[kind]}" * (kind != "float")
    options += " --byte-order big" * (form == "xdr")
    return f"its samples are in {fields['in']}, so read that with {options}, or the same in Python"


def refusal(name: str, head: bytes) -> LaguerreError:
    remedy = _rsf_remedy(_rsf_fields(head)) if name == _RSF else _REMEDIES[name]
    return LaguerreError(f"it is {name}, which is not read; {remedy}")
