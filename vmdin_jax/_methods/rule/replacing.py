"""`dataclasses.replace` for a rule.

That function calls the class with all the fields. But the constructor of a rule takes other
arguments than its fields, and a subclass may have any constructor at all.
"""

import dataclasses
import inspect
from typing import Any

import equinox as eqx

from vmdin_jax._jax.tracing import replace

_ARGUMENTS_OF_RULE = "num_steps", "prox", "g", "gtol", "linear_solver"


class Replaceable(type(eqx.Module)):  # type: ignore[misc]
    """The metaclass of `Rule`. A call with the private fields makes a copy from them."""

    def __call__(cls, /, *args: Any, **keywords: Any) -> Any:
        if args or "_settings" not in keywords:
            return super().__call__(*args, **keywords)
        fields = {field.name: keywords.pop(field.name) for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        return _copy(cls, fields, keywords)


def _copy(cls: Any, fields: dict[str, Any], changes: dict[str, Any]) -> Any:
    """Return a rule with these fields, and these changes to its step, init or parameters."""
    from vmdin_jax._methods.rule import Rule

    step = changes.pop("step", fields["_step"])
    init = changes.pop("init", fields["_init"])
    parameters = fields["parameters"] | dict(fields["_settings"])
    if unknown := sorted(changes.keys() - parameters.keys()):
        raise TypeError(
            f"{cls.__name__} has no parameter {unknown[0]!r}. Its parameters are "
            f"{list(parameters)}."
        )

    # The constructor of `Rule` checks what all rules share, and requires a function as the step.
    # A subclass has a method instead, so `print` stands in for it, and is never called.
    shared = {name: fields[name] for name in _ARGUMENTS_OF_RULE}
    checked = Rule(print if step is None else step, init=init, **shared, **parameters | changes)
    fields |= {name: value for name, value in vars(checked).items() if name != "first_step"}
    if step is None:
        fields["_step"] = None
    rule = replace(object.__new__(cls), **fields)

    # A classic checks more, such as whether it is defined with a prox.
    if cls is not Rule and cls.__module__.startswith("vmdin_jax."):
        accepted = inspect.signature(cls.__init__).parameters
        if rule.prox is not None and "prox" not in accepted:
            raise ValueError(f"{cls.__name__} takes no prox.")
        cls(**{name: getattr(rule, name) for name in accepted if hasattr(rule, name)})
    return rule
