"""Random references, limits and doses."""

import numpy as np
from hypothesis import strategies as st

from fastdvh import DVH, MomentFunction


@st.composite
def references(draw, *, drops=True):
    """A normalised reference on a coarse lattice, so that thresholds often meet its corners."""
    count = draw(st.integers(1, 5))
    steps = st.lists(st.integers(0, 20), min_size=count + 1, max_size=count + 1, unique=not drops)
    doses = np.sort(draw(steps)) / 20
    masses = np.array(draw(st.lists(st.integers(0, 9), min_size=count, max_size=count).filter(any)))
    return DVH(doses, np.r_[np.cumsum(masses[::-1])[::-1], 0] / masses.sum())


lattice = st.integers(0, 20).map(lambda step: step / 20)
orders = st.sampled_from([1.1, 1.5, 2, 3, 4, 8.5, 40])
levels = st.sampled_from([0, 0.2, 0.5, 0.9, 0.98])


def limit_sets(*, orders=orders, cvars=1):
    """Keyword arguments that name limits, in normalised dose."""
    return st.fixed_dictionaries(
        {
            "moments": st.lists(orders, max_size=3),
            "shifts": st.lists(lattice, max_size=2),
            "mean_tails": st.lists(lattice, max_size=1),
            "cvars": st.lists(levels, max_size=cvars),
        }
    )


@st.composite
def doses_with_shares(draw):
    count = draw(st.integers(1, 8))
    doses = draw(st.lists(lattice, min_size=count, max_size=count))
    volumes = np.array(draw(st.lists(st.integers(1, 5), min_size=count, max_size=count)))
    return np.array(doses), volumes / volumes.sum()


_cubics = st.lists(st.integers(-3, 3), min_size=1, max_size=4)
_positive = st.sampled_from([[1], [1], [0.2, 1], [0.3, -1, 1]])
functions = st.builds(
    lambda pieces, at, below: MomentFunction(pieces, breaks=[at], denominators=below),
    st.tuples(_cubics, _cubics),
    st.sampled_from([0.1, 0.33, 0.5, 0.8]),
    st.tuples(_positive, _positive),
)
