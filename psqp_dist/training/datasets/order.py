"""Random orders of any length, which take no memory."""

import hashlib

_ROUNDS = 6  # more mix a short order better, and take longer
_LEAST_HALF_BITS = 2  # halves of one bit would give few of the possible orders
_WORD = 2**64 - 1


def hashed(*key: int | str | None) -> int:
    """64 bits that are the same for the same key, in any process."""
    digest = hashlib.blake2b(repr(key).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little")


class Shuffle:
    """The permutation of 0 … count − 1 that belongs to a key.

    A Feistel network permutes the numbers below a power of four. It is applied until the result is
    below `count`, which is known as cycle walking.
    """

    def __init__(self, count: int, *key: int | str | None) -> None:
        self._count = count
        self._half_bits = max(((count - 1).bit_length() + 1) // 2, _LEAST_HALF_BITS)
        self._keys = [hashed(*key, number) for number in range(_ROUNDS)]

    def __getitem__(self, position: int) -> int:
        if not 0 <= position < self._count:
            raise IndexError(position)
        number = self._permuted(position)
        while number >= self._count:
            number = self._permuted(number)
        return number

    def _permuted(self, number: int) -> int:
        half = 1 << self._half_bits
        left, right = divmod(number, half)
        for key in self._keys:
            left, right = right, (left + _mixed(right ^ key)) % half
        return left * half + right


def _mixed(word: int) -> int:
    """The finalizer of SplitMix64: each bit of the result depends on all of `word`."""
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9 & _WORD
    word = (word ^ (word >> 27)) * 0x94D049BB133111EB & _WORD
    return word ^ (word >> 31)
