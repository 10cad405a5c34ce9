"""How far a transfer has come, as one row for a terminal or one line for a pipe."""

from collections import deque
from dataclasses import dataclass

from batsnode.cli.console import count, format_duration, format_rate, format_share, format_size
from batsnode.protocol.events import Progress

_WINDOW_SECONDS = 60.0
_SAMPLE_SECONDS = 0.25
_LIMITS = {
    "search": "searching",
    "link": "link limit",
    "device": "host limit",
    "ceiling": "at --rate",
}


@dataclass(frozen=True)
class Row:
    label: str
    done: float | None
    """None for a stream, which has no known end."""
    details: tuple[str, ...] = ()

    @property
    def percent(self) -> str:
        # Rounded down: 100% means all of it.
        return "" if self.done is None else f"{int(self.done * 100)}%"

    def line(self) -> str:
        return f"{self.label}: " + ", ".join(filter(None, (self.percent, *self.details)))


class Forecast:
    """The time left, at the pace of the last minute."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque()

    def left(self, now: float, done: float) -> str:
        samples = self._samples
        # Waiting before the first progress says nothing about the pace, nor does a step back.
        if samples and (samples[-1][1] == 0 or done < samples[0][1]):
            samples.clear()
        if not samples or now - samples[-1][0] >= _SAMPLE_SECONDS:
            samples.append((now, done))
        while now - samples[0][0] > _WINDOW_SECONDS:
            samples.popleft()
        then, done_then = samples[0]
        if done >= 1 or done <= done_then or now - then < 2 * _SAMPLE_SECONDS:
            return ""
        seconds = (1 - done) * (now - then) / (done - done_then)
        return f"{format_duration(seconds) if seconds >= 60 else f'{seconds + 0.5:.0f} s'} left"


def rate_in_use(progress: Progress) -> str:
    return f"{format_rate(progress.rate)} ({_LIMITS[progress.rate_limit]})"


def stream_row(progress: Progress, packet_size: int) -> Row:
    # A slow writer's packets are part empty, so few of them say little about the bytes.
    packets = round(progress.done * progress.packets)
    size = packets * packet_size
    amount = f"about {format_size(size)}" if size >= 1e6 else count(packets, "packet")
    return Row(progress.file, None, (f"{amount} so far", rate_in_use(progress), _loss(progress)))


def _loss(progress: Progress) -> str:
    return "" if progress.loss is None else f"loss {format_share(progress.loss)}"


def transfer_row(label: str, progress: Progress, forecast: Forecast) -> Row:
    return Row(
        label,
        min(max(progress.done, 0.0), 1.0),
        (
            f"phase {progress.phase}",
            rate_in_use(progress),
            _loss(progress),
            forecast.left(progress.time, progress.done),
        ),
    )


class Thinning:
    """Picks the rows worth a line in a pipe: a few for a quick transfer, two a minute at least."""

    def __init__(self, now: float) -> None:
        self._time, self._done = now, 0.0
        self._phases: set[int] = set()

    def due(self, now: float, done: float | None, phase: int) -> bool:
        done = done or 0.0
        waited = now - self._time
        new_phase = bool(self._phases) and phase not in self._phases
        self._phases.add(phase)
        if done < 1 and (new_phase or waited >= 30 or (waited >= 1 and done - self._done >= 0.1)):
            self._time, self._done = now, done
            return True
        return False
