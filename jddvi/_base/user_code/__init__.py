"""A user's function or object as a trace, so that a compiled program is reused only for an equal one."""
