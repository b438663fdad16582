"""One metric's raw samples over a long range, in slices that suit the server."""

from collections import deque
from collections.abc import Callable, Iterator
from multiprocessing.pool import AsyncResult, ThreadPool

from oplaws.errors import InputError
from oplaws.progress import Advance
from oplaws.readers.metrics.api_json import Answer
from oplaws.readers.metrics.client import Client, TooLargeError
from oplaws.readers.metrics.inventory import DAY, raw_samples
from oplaws.readers.metrics.selectors import Labels, Selector

SAMPLES_IN_A_SLICE = 500_000
FIRST_SLICE, SHORTEST_SLICE, LONGEST_SLICE = 600_000, 30_000, DAY  # milliseconds
MOST_GROWTH = 8  # from one slice to the next
AT_ONCE = 2  # so that the server makes one reply while another is parsed


def in_slices(
    client: Client,
    selector: Selector,
    wanted: Callable[[Labels], bool],
    start: int,
    end: int,
    advance: Advance,
) -> Iterator[Answer]:
    """Each slice is sized by what an earlier one held, and is halved if the server finds it too much."""
    length, longest, most_asked, failures = FIRST_SLICE, LONGEST_SLICE, 1, 0
    left = [(start, end)]  # the ranges not yet asked for, the earliest last
    asked: deque[tuple[int, int, AsyncResult]] = deque()
    with ThreadPool(AT_ONCE) as pool:  # whose threads, unlike an executor's, do not hold up Ctrl-C
        while left or asked:
            while left and len(asked) < most_asked:
                start, end = left.pop()
                stop = min(start + length, end)
                left += [(stop, end)] * (stop < end)
                asked.append(
                    (start, stop, pool.apply_async(raw_samples, (client, str(selector), start, stop, wanted)))
                )
            start, stop, reply = asked.popleft()
            try:
                answer = reply.get()
            except TooLargeError as error:
                if stop - start <= SHORTEST_SLICE and (failures := failures + 1) > 1:
                    raise InputError(
                        f"{error} That was for only {SHORTEST_SLICE // 1000} s of {selector.metric}. Choose "
                        """fewer series, like --match 'namespace="shop"', or try again at a quiet time."""
                    ) from None
                length = longest = min(longest, max((stop - start) // 2, SHORTEST_SLICE))
                left, most_asked = [*left, (start, stop)], 1
                continue
            failures = 0
            yield answer
            advance(stop - start)
            samples = answer.table.num_rows + answer.skipped
            growth = min(SAMPLES_IN_A_SLICE / max(samples, 1), MOST_GROWTH)
            length = min(max(round((stop - start) * growth), SHORTEST_SLICE), longest)
            most_asked = AT_ONCE if growth < MOST_GROWTH else 1
