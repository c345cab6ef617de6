"""How long a pass takes, estimated from earlier passes."""

_SMOOTHING = 0.2


class Cost:
    """Moving averages of seconds per unit of work for one step of one model, one for each power of two of the size."""

    def __init__(self) -> None:
        self._rates: dict[int, float] = {}

    @property
    def known(self) -> bool:
        return bool(self._rates)

    def seconds(self, size: int) -> float:
        """A size not seen yet gets the rate of the next smaller one: larger batches only get cheaper."""
        bucket = size.bit_length()
        if (rate := self._rates.get(bucket)) is None:
            smaller = [each for each in self._rates if each < bucket]
            rate = self._rates[max(smaller) if smaller else min(self._rates)] if self._rates else 0
        return rate * size

    def record(self, size: int, seconds: float) -> None:
        bucket, rate = size.bit_length(), seconds / size
        old = self._rates.get(bucket, rate)
        # The estimate falls faster than it rises, so that one stall does not make a step look impossible.
        self._rates[bucket] = old + _SMOOTHING * (min(rate, 2 * old) - old) if rate > old / 2 else rate

    def decay(self) -> None:
        """Lower the averages while requests are refused: work that is never started is never measured again."""
        self._rates = {bucket: rate * (1 - _SMOOTHING) for bucket, rate in self._rates.items()}
