"""Zip and tar archives. Their members are read in memory, and parsed only if they are chosen."""

import io
import re
import tarfile
import zipfile
from typing import Any

from . import arrays, streams

# What archivers and authors put beside the data.
_CLUTTER = re.compile(
    r"(?i)(?:^|/)(?:\.[^./]|__MACOSX/|(?:readme|licen[cs]e)[^/]*$)|\.(?:md|pdf|png|html|m|py|r|jl)$"
)


def read_zip(data: bytes) -> dict[str, Any]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [member for member in archive.infolist() if not member.is_dir()]
        names = {member.filename for member in members}
        if names & {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}:
            raise ValueError("an Excel or OpenDocument spreadsheet is not read. Save it as CSV")
        if (unpacked := sum(member.file_size for member in members)) > len(data):
            arrays.require_room(unpacked, "unpacking it")
        # The other methods are unpacked without a bound on their size.
        if {member.compress_type for member in members} - {
            zipfile.ZIP_STORED,
            zipfile.ZIP_DEFLATED,
        }:
            raise ValueError("the zip archive uses a compression other than deflate")
        if all(name.endswith(".npy") for name in names):
            return arrays.read_npz(data)
        return {
            member.filename: streams.limited(archive.open(member)).read()
            for member in members
            if not _CLUTTER.search(member.filename)
        }


def read_tar(data: bytes) -> dict[str, Any]:
    with tarfile.open(fileobj=io.BytesIO(data), mode="r:") as archive:
        # Links lead elsewhere, and a member with holes can be far larger than the archive.
        return {
            member.name.removeprefix("./"): stream.read()
            for member in archive
            if member.isreg() and not member.issparse() and not _CLUTTER.search(member.name)
            if (stream := archive.extractfile(member))
        }
