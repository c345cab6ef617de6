"""How long a pass takes, learnt from the passes so far."""

_SMOOTHING = 0.2


class Cost:
    """Of one resolution of one model, in seconds per input value, by the power of two of the batch's size."""

    def __init__(self) -> None:
        self._rates: dict[int, float] = {}

    @property
    def known(self) -> bool:
        return bool(self._rates)

    def seconds(self, values: int) -> float:
        """For a size not seen yet, the next smaller one's rate; larger batches only get cheaper."""
        size = values.bit_length()
        if (rate := self._rates.get(size)) is None:
            smaller = [each for each in self._rates if each < size]
            rate = self._rates[max(smaller) if smaller else min(self._rates)] if self._rates else 0
        return rate * values

    def record(self, values: int, seconds: float) -> None:
        size, rate = values.bit_length(), seconds / values
        old = self._rates.get(size, rate)
        # One stall must not make a resolution look impossible, so the estimate falls faster than it rises.
        self._rates[size] = old + _SMOOTHING * (min(rate, 2 * old) - old) if rate > old / 2 else rate

    def doubt(self) -> None:
        """Work that is never started is never measured again, so an idle server's refusals wear the estimate down."""
        self._rates = {size: rate * (1 - _SMOOTHING) for size, rate in self._rates.items()}
