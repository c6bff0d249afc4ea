"""A growing list of samples."""

from __future__ import annotations

from kinself.learning import Samples

MAX_PARTS = 64  # of the samples; then they are joined, as each costs more memory than its numbers


class SampleBuffer:
    """Samples in their order of arrival. Adding one seldom copies the others."""

    def __init__(self) -> None:
        self._batches: list[Samples] = []
        self.count = 0
        self.oriented = 0  # how many have an orientation

    def add(self, samples: Samples) -> None:
        self._batches.append(samples)
        if len(self._batches) > MAX_PARTS:
            self._batches = [Samples.join(*self._batches)]
        self.count += len(samples)
        self.oriented += int(samples.oriented.sum())

    def all(self) -> Samples:
        self._batches = [Samples.join(*self._batches)]
        return self._batches[0]

    def recent(self, count: int) -> Samples:
        return Samples.join(*(batch[-count:] for batch in self._batches[-count:]))[-count:]
