"""What to tell a model's author about code that does not compile: the fault, and what to write."""

import re
from collections.abc import Callable

import numpy as np

_LOOP = "write it with simpler NumPy functions, or as a loop"
_POLYNOMIAL = "write the polynomial out, as c[2] + x * (c[1] + x * c[0])"
_OUTSIDE = "compute it outside the model, and pass it in covariates or constants"
_OVER_PARTICLES = "write a loop over the particles"
_TABLE = "keep the values in a global array, from .to_numpy(), or pass them as covariates"
_FRAMES = ("pandas", "polars", "xarray")
_BY_NAME = {
    **dict.fromkeys(("polyval", "poly1d"), _POLYNOMIAL),
    **dict.fromkeys(("r_", "c_", "pad"), "join arrays with np.concatenate or np.hstack"),
    **dict.fromkeys(("choose", "piecewise"), "use np.where or np.select"),
    **dict.fromkeys(("vectorize", "apply_along_axis", "fromiter"), _OVER_PARTICLES),
    **dict.fromkeys(("odeint", "solve_ivp"), "take Euler steps, with the model's max_step"),
    **dict.fromkeys(("quad", "quad_vec"), "sum over fixed nodes that a global array holds"),
    **dict.fromkeys(("brentq", "fsolve", "newton", "root"), "write Newton's steps as a loop"),
    **dict.fromkeys(("float64", "int64"), "convert an array with .astype"),
    **dict.fromkeys(("percentile", "quantile"), "use np.sort with axis=, and index its result"),
    "sqrtm": "use np.linalg.cholesky or np.linalg.eigh",
    **dict.fromkeys(("getattr", "_asdict"), "write p.name, or index a vector of parameters"),
    "log": "take the natural logarithm, and divide by that of the base",
    "modf": "use np.floor and %",
    "hypergeometric": "draw one member at a time with rng.random, or use rng.binomial",
    "permuted": "use rng.permutation",
    "getitem": "index with whole numbers, slices and one mask or array of integers",
    "setitem": "index with whole numbers, slices and one mask or array of integers",
}
_BY_PACKAGE = {
    **dict.fromkeys(_FRAMES, _TABLE),
    "scipy.interpolate": "pass covariates=ts.Interpolated(times, values), or use np.interp",
    "functools": "call the plain function, with all its arguments",
}
_LAWS = {
    **{name: name for name in ("beta", "gamma", "multivariate_normal", "poisson")},
    "binom": "binomial",
    "lognorm": "lognormal",
    "nbinom": "negative_binomial",
    "norm": "normal",
    "t": "student_t",
}
_TAILS = {
    "norm": "ndtr, log_ndtr and ndtri",
    "gamma": "gammainc and gammaincc",
    "beta": "betainc",
    "poisson": "pdtr and pdtrc",
    "t": "stdtr",
}
_ARRAY = r"(?:readonly )?array\((\w+), (\d)d, \w\)"
_KINDS = {"float": "floats", "int": "integers", "uint": "integers", "bool": "booleans"}


def about_value(value: object, attributes: list[str]) -> str | None:
    """Return why compiled code cannot use an object from outside a function, if that is known."""
    if value is np.random or isinstance(value, np.random.Generator | np.random.RandomState):
        return "it uses np.random or a generator of its own; draw from the rng argument"
    if isinstance(value, dict):
        return "it reads a global dict; use a named tuple, or the model's constants"
    if isinstance(value, list | set):
        return f"it reads a global {type(value).__name__}; use a tuple or an array"
    module = type(value).__module__
    if module.partition(".")[0] in _FRAMES and not attributes:
        return f"it reads a {module.partition('.')[0]} object; {_TABLE}"
    if not module.startswith("scipy.stats"):
        return None
    law = type(getattr(value, "dist", value)).__name__.removesuffix("_gen").removesuffix("_frozen")
    name, method = ".".join(["scipy.stats", law, *attributes[:1]]), "".join(attributes[:1])
    if method in ("cdf", "logcdf", "sf", "logsf", "ppf", "isf"):
        remedy = f"use {_TAILS.get(law, 'the functions')} of scipy.special"
    elif law in _LAWS:
        module = "draws" if method == "rvs" else "densities"
        remedy = f"use ts.{module}.{_LAWS[law]}, and check the order and meaning of its parameters"
    else:
        remedy = "use a method of rng" if method == "rvs" else "write it out with scipy.special"
    return f"{name} does not compile; {remedy}"


def about_method(name: str, owner: object) -> str:
    """Return what to write in place of a bound method."""
    return _unsupported(name, type(owner).__module__, "it uses self, so make it a @staticmethod")


def about_report(text: str) -> str:
    """Return the fault that one of Numba's reports describes, and its remedy."""
    for pattern, explain in _REPORTS.items():
        if found := re.search(pattern, text):
            return explain(*found.groups()) if callable(explain) else explain
    return f"Numba cannot compile this; keep to numbers, arrays and tuples, and {_LOOP}"


def _unsupported(name: str, module: str = "", otherwise: str = _LOOP) -> str:
    by_package = (text for package, text in _BY_PACKAGE.items() if module.startswith(package))
    remedy = _BY_NAME.get(name.rpartition(".")[2]) or next(by_package, otherwise)
    return f"{name} does not compile; {remedy}"


def _in_words(kinds: str) -> str:
    """Describe Numba's types as a user of NumPy knows them."""

    def array(found: re.Match[str]) -> str:
        return f"a {found[2]}-D array of {_KINDS.get(found[1].rstrip('0123456789'), found[1])}"

    kinds = re.sub(r"<iv=.*?>|reflected |Uni(?=Tuple)", "", re.sub(_ARRAY, array, kinds))
    for pattern, words in (
        (r"Parameters_\w+\(.*?\)", "the parameters"),
        (r"(?:Integer)?Literal\[int\]\(-?\d+\)|\bu?int\d+", "an integer"),
        (r"(?:Boolean)?Literal\[bool\]\(\w+\)|\bbool\b", "a boolean"),
        (r"Literal\[str\]\(.*?\)|unicode_type", "a string"),
        (r"\bfloat\d+", "a float"),
        (r"slice<.*?>", "a slice"),
    ):
        kinds = re.sub(pattern, words, kinds)
    return kinds


def _attribute(name: str, kind: str) -> str:
    if module := re.match(r"Module\(<module '([\w.]+)'", kind):
        return _unsupported(f"{re.sub('^numpy', 'np', module[1])}.{name}", module[1])
    if kind.startswith("Generator"):
        return _unsupported(f"rng.{name}", otherwise="use another of its methods, or ts.draws")
    remedy = f"call np.{name}(...) instead" if hasattr(np, name) else _BY_NAME.get(name, _LOOP)
    return f".{name} does not compile for {_in_words(kind)}; {remedy}"


def _global(name: str, kind: str) -> str:
    is_function = re.search("func|Dispatcher", kind)
    return _unsupported(name, kind, _LOOP if is_function else f"it is a {kind}, so {_OUTSIDE}")


def _changes_type(first: str, second: str, name: str) -> str:
    what = f"the variable {name.partition('.')[0]}" if name[0] != "$" else "a value"
    return (
        f"{what} is {_in_words(first)} in one place and {_in_words(second)} in another; give it "
        "one type throughout, such as np.zeros(n) in place of 0.0, or use two names"
    )


def _returns(report: str) -> str:
    found = re.findall(r"type '(.*)', location:\s+File .*, line (\d+)", report)
    kinds = [f"{_in_words(kind)} on line {n}" for kind, n in sorted(found, key=lambda f: int(f[1]))]
    return (
        f"the function returns {' and '.join(kinds) or 'values of different types'}; return one "
        "type on every path, such as np.zeros(n) in place of 0.0"
    )


def _call(name: str, kinds: str) -> str:
    name = name.removeprefix("static_")
    what = "indexing" if name.endswith("etitem") else name.rstrip("_")
    return f"{what} does not compile for ({_in_words(kinds)}); {_BY_NAME.get(name, _LOOP)}"


def _keyword(name: str, keyword: str) -> str:
    name = name.removeprefix("array_")
    return (
        f"{name} does not compile with {keyword}=; leave that out, or {_BY_NAME.get(name, _LOOP)}"
    )


# The first that matches decides.
_REPORTS: dict[str, str | Callable[..., str]] = {
    r"NameError: name '(\w+)'": lambda name: f"{name} is not defined; define or import it",
    r"Untyped global name '(\w+)':.*<class '([\w.]+)'>": _global,
    r"unsupported NumPy function 'numpy\.([\w.]+)'": lambda name: _unsupported(f"np.{name}"),
    r"Unknown attribute '(\w+)' of type (.*)": _attribute,
    r"Cannot unify (.*) and (.*) for '(.*?)'": _changes_type,
    r"(?s)Can't unify return type(.*)": _returns,
    r"yield in a closure": "a generator expression does not compile; put it in square brackets",
    r"opcode \(IMPORT_": "an import does not compile; move it to the top of the file",
    r"opcode \(STORE_GLOBAL": "a global cannot be changed; keep what changes in the state",
    r"DICT_MERGE|CALL_FUNCTION_EX": "** in a call does not compile; write the keywords out",
    r"[Ee]xception (?:matching|object)": "this except does not compile; test for the case with if",
    r"context manager": "this with statement does not compile; leave it out",
    r"Cannot infer the type of variable '(\w+)": lambda name: (
        f"the type of what {name} holds cannot be told; make it an array, such as np.zeros(n)"
    ),
    r"LiteralStrKey|DictType|LiteralDict": "this dict does not compile; use variables or a tuple",
    r">>> \w*getitem\((?:Tuple|LiteralList)\(": (
        "items of different types cannot be chosen by a variable; make them arrays of one shape"
    ),
    r"(?s)>>> (\w+)\(.*?unexpected keyword argument '(\w+)'": _keyword,
    r"unsupported keyword arguments when calling Function\(<\w+ '?(\w+)": lambda name: (
        f"{name} does not compile with these keywords; pass its arguments by position"
    ),
    r"Function\((\w+)\) found for signature:\s+>>> <unknown function>\((.*)\)": _call,
    r">>> (\w+)\((.*)\)": _call,
    r"Invalid use of BoundFunction\(.*?(\w+)'?\)? for .* with parameters \((.*)\)": _call,
}
