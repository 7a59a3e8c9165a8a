"""What the command tells the shell. Python's own code for a crash is 1, so none may escape."""

CONVERGED = 0
NOT_CONVERGED = 1
FAILED = 2
INTERRUPTED = 130  # 128 + SIGINT
CLOSED_PIPE = 141  # 128 + SIGPIPE
