"""The constructors: from what users pass to a checked storage form."""
