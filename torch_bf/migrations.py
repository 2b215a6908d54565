"""What earlier releases stored, translated once as it is read."""

from typing import Any

RENAMED_BACKENDS = {"triton": "cuda"}


def with_backends_renamed(settings: Any, names: dict[str, str] = RENAMED_BACKENDS) -> Any:
    """Nested lists and dicts, with every ``backend`` under its other name."""
    if isinstance(settings, list):
        return [with_backends_renamed(part, names) for part in settings]
    if not isinstance(settings, dict):
        return settings
    found = {key: with_backends_renamed(value, names) for key, value in settings.items()}
    if isinstance(backend := found.get("backend"), str):
        found["backend"] = names.get(backend, backend)
    return found


def with_first_backend_names(settings: Any) -> Any:
    """For fingerprints, so that a journal still knows its enhancer."""
    return with_backends_renamed(settings, {new: old for old, new in RENAMED_BACKENDS.items()})


def rename_backends_in_yaml(node: Any) -> None:
    """In place, in a composed document, which keeps each value as it was written."""
    for child in node.value if isinstance(node.value, list) else ():
        key, value = child if isinstance(child, tuple) else (None, child)
        if key is not None and key.value == "backend" and isinstance(value.value, str):
            value.value = RENAMED_BACKENDS.get(value.value, value.value)
        rename_backends_in_yaml(value)
