"""The one way to say that a key or an argument was set in vain."""

import logging

logger = logging.getLogger(__name__)


def warn_unused(key: str, reason: str) -> None:
    """Warn that `key` has no effect, and go on. `reason` follows "because", and names what overrules the key.

    This is for keys that a released program may set harmlessly. Call it only for a value other than the default.
    """
    logger.warning("%s has no effect, because %s", key, reason)
