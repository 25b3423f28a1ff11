"""What can be read from the wording of notes and warnings, which is all that a file keeps."""

NO_ACTION = "No action is needed."  # ends a note that the default view leaves out


def is_minor(note: str) -> bool:
    return note.endswith(NO_ACTION)


def is_about_fit(warning: str, model: str) -> bool:
    """Whether the warning is of that model's own fit, and so of its posterior draws too."""
    return warning.startswith(f"Model {model!r}: ")
