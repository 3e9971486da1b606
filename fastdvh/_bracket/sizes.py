"""The sizes past which a method is not used. The estimate of a worker's memory shares them."""

LARGEST_INVERSE = 6000  # the side of the search's dense inverse
LARGEST_PROOF = 12_000_000  # clusters × beamlets in the clustered LP, which is dense
LARGEST_AIDING_MODEL = 3_000_000  # non-zeros, past which a solver only wastes a worker
