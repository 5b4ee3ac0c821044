"""Make a damaged commit record again, from its spare or by finding the bit that has flipped."""

import json
import zlib
from contextlib import suppress

from doaflow.storage.archive.journal import Journal, Place, Record, envelope_of, opened
from doaflow.storage.archive.store import DamageError

_CRC_POLYNOMIAL = 0xEDB88320  # of CRC-32, reflected
_HEAD = len(envelope_of(b"")) - 1


def recovered(journal: Journal, place: Place) -> Record | None:
    """Earlier releases kept no spares, and set a damaged record aside."""
    with suppress(DamageError):
        if record := journal.read_spare(place):
            return record
    return next(filter(None, map(_corrected, journal.remains(place))), None)


def _corrected(content: bytes) -> Record | None:
    body = content[_HEAD:-1]
    whole = envelope_of(body)
    if len(whole) != len(content):
        return None
    with suppress(ValueError, KeyError):  # from whatever else the damage has done
        if (int.from_bytes(whole) ^ int.from_bytes(content)).bit_count() <= 1:
            return json.loads(body)
        syndrome = zlib.crc32(body) ^ int(json.loads(content[:_HEAD] + b"0}")["crc32"], 16)
        if (bit := _flipped_bit(syndrome, 8 * len(body))) is not None:
            mended = bytearray(content)
            mended[_HEAD + bit // 8] ^= 1 << bit % 8
            return opened(bytes(mended))
    return None


def _flipped_bit(syndrome: int, n_bits: int) -> int | None:
    """A CRC is linear: a flip changes it by an amount that depends only on the bits that follow."""
    change = 1
    for bit in reversed(range(n_bits)):
        change = change >> 1 ^ (_CRC_POLYNOMIAL if change & 1 else 0)
        if change == syndrome:
            return bit
    return None
