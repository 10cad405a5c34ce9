"""Memory that one solution after another is written to."""

import numpy as np

from batsnode.gf256 import Bytes


class Scratch:
    """New pages cost the kernel more time than the copy into them takes."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def rows(self, height: int, length: int) -> Bytes:
        """Of undefined content. They overwrite the rows that were taken before."""
        if len(self._bytes) < height * length:
            self._bytes = np.empty(height * length, np.uint8)
        return self._bytes[: height * length].reshape(height, length)
