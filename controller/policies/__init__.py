"""Policies by name. Each is imported only when chosen, because the planner's compiler is slow to load."""

from difflib import get_close_matches
from pkgutil import resolve_name

from controller.errors import InputError
from controller.policy import Policy

BUILT_IN = {
    "adaptive": "controller.policies.adaptive:Adaptive",
    "lyapunov": "controller.policies.lyapunov:Lyapunov",
    "threshold": "controller.policies.threshold:Threshold",
    "none": "controller.policies.none:NoControl",
}


def check_policy_name(name: str) -> None:
    if name not in BUILT_IN and ":" not in name:
        hint = "".join(f" Did you mean {match!r}?" for match in get_close_matches(name.lower(), BUILT_IN, 1))
        raise InputError(f"policy {name!r} must be one of {', '.join(BUILT_IN)}, or your own as 'module:Class'.{hint}")


def policy_class(name: str) -> type[Policy]:
    check_policy_name(name)
    try:
        found = resolve_name(BUILT_IN.get(name, name))
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"policy {name!r} cannot be imported: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(f"policy {name!r} must be a subclass of tidewatt.Policy")
    return found
