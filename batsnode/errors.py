"""The errors a caller can handle. Each message is one line: the cause, then the cure."""


class BatsnodeError(Exception):
    """The base of every error that batsnode raises on purpose."""


class UsageError(BatsnodeError, ValueError):
    """A wrong argument, setting or set-up, found before anything is sent. Exit code 2."""


class StorageError(BatsnodeError):
    """A file could not be read, written or accepted."""


class Unwanted(StorageError):
    """A transfer holds nothing that the peer's `--only` asks for."""
