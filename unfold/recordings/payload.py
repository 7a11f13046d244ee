"""A file as numbered, checked packets, and back.

A packet is the file's length (4 bytes) and CRC-32 (4), a sequence number (3), a piece of the file, and the
CRC-32 of all that (4), big-endian. It is scrambled, so that a file of zeros still makes random symbols.
"""

import itertools
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unfold.core.errors import SettingError

OVERHEAD = 15
MOST_BYTES = 1 << 28
MOST_PACKETS = 1 << 24


@dataclass(frozen=True)
class Packet:
    length: int
    checksum: int
    sequence: int
    piece: bytes


class PacketFormat:
    """Packets in frames of `bits` information bits."""

    def __init__(self, bits: int) -> None:
        self.bits, self.room = bits, bits // 8 - OVERHEAD
        if self.room < 1:
            raise SettingError(
                "link", f"a frame of {bits} bits has no room beside a packet's {8 * OVERHEAD} of header"
            )
        self.scrambler = np.random.RandomState(1).randint(2, size=bits, dtype=np.int64).astype(np.uint8)

    def count(self, length: int) -> int:
        return max(1, -(-length // self.room))

    def pack(self, content: bytes) -> Iterator[Tensor]:
        """Each packet's bits."""
        head = len(content).to_bytes(4, "big") + zlib.crc32(content).to_bytes(4, "big")
        for sequence in range(self.count(len(content))):
            body = (
                head
                + sequence.to_bytes(3, "big")
                + content[sequence * self.room : (sequence + 1) * self.room].ljust(self.room, b"\0")
            )
            bits = np.unpackbits(
                np.frombuffer(body + zlib.crc32(body).to_bytes(4, "big"), np.uint8), count=self.bits
            )
            yield torch.from_numpy((bits ^ self.scrambler).astype(np.int8))

    def unpack(self, bits: Tensor) -> Packet | None:
        """None unless the CRC holds and the header makes sense."""
        data = np.packbits(bits.numpy().astype(np.uint8) ^ self.scrambler).tobytes()[: self.bits // 8]
        length, checksum, sequence, crc = (
            int.from_bytes(part, "big") for part in (data[:4], data[4:8], data[8:11], data[-4:])
        )
        if zlib.crc32(data[:-4]) != crc or length > MOST_BYTES or sequence >= self.count(length):
            return None
        return Packet(length, checksum, sequence, data[11:-4])


class Assembly:
    """The packets received of one file. A repeated transmission fills the gaps of an earlier one."""

    def __init__(self, packet_format: PacketFormat, first: Packet) -> None:
        self.room, self.length, self.checksum = packet_format.room, first.length, first.checksum
        self.count = packet_format.count(first.length)
        self.pieces: dict[int, bytes] = {}

    def missing(self) -> str:
        """The sequence numbers that have not come, as ranges."""
        edges = itertools.pairwise([-1, *sorted(self.pieces), self.count])
        return ", ".join(str(a + 1) if b == a + 2 else f"{a + 1}-{b - 1}" for a, b in edges if b > a + 1)

    def content(self) -> bytes:
        """The file, with zeros for missing packets."""
        data = bytearray(self.count * self.room)
        for sequence, piece in self.pieces.items():
            data[sequence * self.room : (sequence + 1) * self.room] = piece
        return bytes(data[: self.length])

    def is_whole(self) -> bool:
        return len(self.pieces) == self.count and zlib.crc32(self.content()) == self.checksum
