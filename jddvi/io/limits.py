"""How large an input may be. Beyond these, a reader refuses before it allocates."""

MAX_TABLE_BYTES = 2**30
MAX_NPZ_BYTES = 2**35  # of the arrays, once unpacked
MAX_PAIRS = 10**8  # of the hidden states of an .npz, which take no room in the file
