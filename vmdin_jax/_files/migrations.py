"""Reading the files of earlier releases. No other module knows how those differ.

A migration works on what a file holds, which is a JSON structure and named arrays (see `encoding`),
and knows no class. It changes both in place, into what this release would have written. A new field
with the default None needs no migration, only an entry in `_LATER_FIELDS`.
"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vmdin_jax._files import archive, encoding

Arrays = dict[str, np.ndarray]
LaneShape = Callable[[Any], tuple[int, ...]]


def upgrade_result(contents: archive.Contents, lane_shape: LaneShape) -> None:
    """Bring a result, or a checkpoint of `train`, to the present format.

    `lane_shape` takes the structure of a trajectory, and returns the shape to which its parameters
    broadcast. Only their classes can say which arrays are parameters.
    """
    structure, arrays, version = contents
    if version == 1:
        _add_cg_iterations(structure, arrays)
        _name_rescaled_methods(structure)
        _restore_positive_part(structure)
        _extend_state_of_pogm(structure, arrays)
        _add_instance(structure, arrays, lane_shape)  # last, since it decodes the structure
    _add_empty_fingerprint(arrays)
    _add_seconds(structure, arrays)


def _add_cg_iterations(structure: Any, arrays: Arrays) -> None:
    """Give the table of `stages` a column of zeros where it did not count CG's iterations."""
    for trajectory in _instances(structure, "Trajectory"):
        if trajectory["fields"].get("stages") is None:
            continue
        pairs = trajectory["fields"]["stages"]["dict"]
        columns = dict(pairs)
        if "cg_iterations" not in columns:
            zeros = np.zeros_like(arrays[columns["steps"]["array"]])
            pairs.append(["cg_iterations", _new_array(arrays, "stages/cg_iterations", zeros)])


def _add_seconds(structure: Any, arrays: Arrays) -> None:
    """Give a comparison that shared its seconds out by the calls their curves, and its measure."""
    if not _is_instance(structure, "Comparison") or "measure" in structure["fields"]:
        return
    fields = structure["fields"]
    per_call = dict(fields["seconds_per_call"]["dict"])
    curves: list[list] = []
    for name, calls in fields["calls_so_far"]["dict"]:
        seconds = encoding.decode(per_call[name], arrays, {}) * arrays[calls["array"]]
        curves.append([name, _new_array(arrays, f"seconds_so_far/{len(curves)}", seconds)])
    fields["seconds_so_far"] = {"dict": curves}
    fields["measure"] = "gap"
    fields["notes"] = {"tuple": ["Seconds are those of a batch, shared out by the calls."]}


def _add_empty_fingerprint(arrays: Arrays) -> None:
    """Give a checkpoint of `train` that has no fingerprint one without digests."""
    if "checkpoint/states" in arrays and "checkpoint/fingerprint" not in arrays:
        empty = {"build": "", "numbers": {}, "programs": {}}
        arrays["checkpoint/fingerprint"] = np.array(json.dumps(empty))


def _name_rescaled_methods(structure: Any) -> None:
    """Give a `SemiImplicit` that holds the scales of `train` the class that has that field."""
    for method in _instances(structure, "SemiImplicit"):
        if "_scales" in method["fields"]:
            method["class"] = "vmdin_jax:RescaledSemiImplicit"


def _restore_positive_part(structure: Any) -> None:
    """Give the prox of the built-in problems with x ≥ 0, which was a function, its class."""
    for projection in _instances(structure, "Projection"):
        if projection["fields"]["project"] == {"missing": "_positive"}:
            projection["fields"]["project"] = {"class": "vmdin_jax:PositivePart", "fields": {}}


def _extend_state_of_pogm(structure: Any, arrays: Arrays) -> None:
    """Add the last two parts of its state. As zeros they say that no step is to be taken again."""
    for trajectory in _instances(structure, "Trajectory"):
        fields = trajectory["fields"]
        if _is_instance(fields["method"], "POGM") and fields.get("_state") is not None:
            zeros = np.zeros_like(arrays[fields["t"]["array"]])
            for part in zeros.astype(int), zeros:
                fields["_state"]["list"].append(_new_array(arrays, "_state/added", part))


def _add_instance(structure: Any, arrays: Arrays, lane_shape: LaneShape) -> None:
    """Give a sweep with a `batch` its field `instance`, the index of each lane's instance.

    A sweep had a batch if its lanes have more axes than its parameters broadcast to.
    """
    if not _is_instance(structure, "Trajectory") or "instance" in structure["fields"]:
        return
    shape = arrays[structure["fields"]["_code"]["array"]].shape
    # `ranked` gives a single run an axis of length 1, which is no batch.
    if shape != (1,) and len(shape) > len(lane_shape(structure)):
        instance = np.indices(shape, np.int32)[0]
        structure["fields"]["instance"] = _new_array(arrays, "instance", instance)


def upgrade_chunk(contents: archive.Contents, folder: Path) -> None:
    """Bring a chunk of the checkpoint `folder` to the present format.

    Its fingerprint is None if nothing tells which sweep made it.
    """
    structure, _, version = contents
    if version == 1:
        fingerprint = structure.get("fingerprint") or _indexed_fingerprint(structure, folder)
        # The first release took no digests that a later one could compare with its programs.
        structure["fingerprint"] = fingerprint and {"programs": {}, **fingerprint}
    structure.setdefault("safeguard", _safeguard_revision(structure["fingerprint"]))


def _safeguard_revision(fingerprint: dict[str, Any] | None) -> int:
    """Return which safeguard `HessianFree` had in the build that took this fingerprint.

    The second word of a build is the revision of its signatures, or at first the kind of device.
    """
    _, signatures, *_ = fingerprint["build"].split() if fingerprint else ("", "")
    return 2 if signatures.isdigit() and int(signatures) >= 5 else 1


def add_later_state(stored: Arrays, wanted: Arrays) -> None:
    """Add zeros to the arrays of a chunk, for what results did not yet keep for a later run.

    A run that is continued from zeros there goes on as it did in the release of the chunk.
    """
    later = ["_baseline", "_state/method/", "_state/bad_batches"]
    if "_state/0" in stored:  # the state of POGM has grown
        later.append("_state/")
    for name in wanted.keys() - stored.keys():
        if name.startswith(tuple(later)):
            shape = len(stored["status"]), *wanted[name].shape[1:]
            stored[name] = np.zeros(shape, wanted[name].dtype)


def blank_earlier_measure(stored: Arrays, wanted: Arrays) -> None:
    """Put NaN for the gradient norms of a chunk that has a prox, but no scale to measure them by.

    Earlier releases took other scales, so that their norms do not compare with today's.
    """
    if "prox_scale" not in wanted or "prox_scale" in stored or "grad_norm" not in stored:
        return
    stored["prox_scale"] = stored["grad_norm"]
    for name in stored.keys() & {"prox_scale", "grad_norm", "grad_norms"}:
        stored[name] = np.full_like(stored[name], np.nan)


def _indexed_fingerprint(chunk: Any, folder: Path) -> dict[str, Any] | None:
    """Return the fingerprint of a chunk that holds none itself, from the index file in its folder.

    It returns None if that file is missing or unreadable, or belongs to another sweep.
    """
    try:
        index = archive.read(folder / "checkpoint.npz", "vmdin_jax checkpoint").structure
    except (FileNotFoundError, archive.Unreadable):
        return None
    return index["fingerprint"] if index["sweep"] == chunk["sweep"] else None


def _is_instance(node: Any, name: str) -> bool:
    return isinstance(node, dict) and node.get("class") == f"vmdin_jax:{name}"


def _instances(structure: Any, name: str) -> Iterator[dict[str, Any]]:
    """Yield each node {"class": ..., "fields": ...} that stores this package's class `name`."""
    return (node for node in _objects(structure) if _is_instance(node, name))


def _objects(node: Any) -> Iterator[dict[str, Any]]:
    """Yield the nodes that store an instance of any class, the inner ones first."""
    if isinstance(node, list):
        for child in node:
            yield from _objects(child)
    elif isinstance(node, dict) and "class" in node:
        yield from _objects(list(node["fields"].values()))
        yield node
    elif isinstance(node, dict):
        yield from _objects(list(node.values()))


def _new_array(arrays: Arrays, name: str, array: np.ndarray) -> dict[str, str]:
    """Add an array to those of the file, and return the node that stands for it."""
    while name in arrays:
        name += "_"
    arrays[name] = array
    return {"array": name}


# The fields that a class has gained since its first release. The key is not the name of the class
# but its first fields, so that the entry also covers its subclasses, the user's own included.
_LATER_FIELDS = {
    ("eps", "alpha", "beta"): ("scale", "tikhonov", "force", "_centre"),  # VMDIN
    ("times", "values"): ("rising",),  # Spline
    ("fn", "parameters"): ("_vectors", "init"),  # Family and Feedback
    ("step_size", "num_steps", "t0"): ("gtol", "cooldown", "patience", "_scales", "restart"),
    # HessianFree
    ("step_size", "num_steps", "prox"): ("gtol", "restart", "metric", "fallback", "memory"),
    ("_step", "_init"): ("first_step",),  # Rule
    ("rtol", "_lanes"): ("_accelerated",),  # SharedSpectrum
}


def oldest_form(structure: Any) -> Any:
    """Remove the later fields that are None from `structure`, and return it.

    A checkpoint keeps only a digest of the arguments of its sweep, and a digest cannot be migrated.
    So it is always taken of this form, which is the same in every release.
    """
    for node in _objects(structure):
        if _is_instance(node, "RescaledSemiImplicit"):
            node["class"] = "vmdin_jax:SemiImplicit"
        fields = node["fields"]
        if _is_instance(fields.get("project"), "PositivePart"):
            fields["project"] = {"missing": "_positive"}
        for first, later in _LATER_FIELDS.items():
            if tuple(fields)[: len(first)] == first:
                for name in later:
                    if name in fields and fields[name] is None:
                        del fields[name]
    return structure
