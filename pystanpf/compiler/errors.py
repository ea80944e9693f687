"""The compiler's two ways to fail."""


class ModelError(ValueError):
    """The Stan program cannot be used as written. The message says what to change."""


class Unsupported(Exception):
    """A construct that the compiled kernel lacks; the message is a noun phrase that names it."""

    function: str | None = None  # The innermost of the user's functions, once known.
