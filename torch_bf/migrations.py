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


def migrate_config(node: Any) -> None:
    """In place, in a composed YAML document, which keeps each value as it was written."""
    import yaml

    if isinstance(node, yaml.SequenceNode):
        children = node.value
    else:
        entries = {key.value: value for key, value in node.value} if node.id == "mapping" else {}
        children = entries.values()
        if (backend := entries.get("backend")) and backend.id == "scalar":
            backend.value = RENAMED_BACKENDS.get(backend.value, backend.value)
        if (path := entries.get("class_path")) and str(path.value).endswith("Enhancer.from_preset"):
            # These had defaults. Training refuses data at another rate.
            if "init_args" not in entries:
                node.value += yaml.compose("init_args: {}").value
            given = next(value for key, value in node.value if key.value == "init_args")
            defaults = yaml.compose("{name: tuned, sample_rate: 16000}").value
            given.value += [
                d for d in defaults if d[0].value not in [k.value for k, _ in given.value]
            ]
    for child in children:
        migrate_config(child)
