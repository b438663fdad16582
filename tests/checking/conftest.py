from itertools import count

import pytest
import queues


@pytest.fixture
def save(tmp_path):
    numbers = count()
    return lambda visits: queues.save(visits, tmp_path / f"{next(numbers)}.parquet")
