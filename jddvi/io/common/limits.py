"""How large an input may be. Beyond these, a reader refuses before it allocates."""

MAX_TABLE_BYTES = 2**30  # of a file, and of what it unpacks to
MAX_PARQUET_CELLS = 2**27  # which take MAX_TABLE_BYTES as floats, however well the file packs them
MAX_SHEET_CELLS = 2**25  # of the rectangle around the filled cells, all of which is held in memory
MAX_NPZ_BYTES = 2**35  # of the arrays, once unpacked
MAX_PAIRS = 10**8  # of the hidden states of an .npz, which take no room in the file


def exceeded(subject: str, limit: int, unit: str) -> ValueError:
    return ValueError(
        f"{subject} larger than the limit for a table, {limit:,} {unit}. "
        "Build the model with MDP.from_sparse and keep it as .npz."
    )
