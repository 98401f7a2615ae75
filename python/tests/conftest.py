from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture
def fixtures():
    return ROOT / "fixtures"


@pytest.fixture
def amounts():
    """Columns of unlike scales, with many zeros."""
    random = np.random.default_rng(0)
    x = (random.normal(size=(300, 6)) * [1, 100, 0.1, 1, 5, 1] * (random.random((300, 6)) < 0.7)).astype(
        np.float32
    )
    return x.astype(float), x @ [2, 0.01, -10, 0, 0, 0.5] + random.normal(size=300)
