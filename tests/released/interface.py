"""Describes the public interface as plain data.

`python interface.py > FILE`, with a release on the path, made each `interface_*.json` in this folder.
"""

import inspect
import json

import click
import xarray as xr

import nemocube as nc
from nemocube.cli import main


def _arguments(function):
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def _own_functions(module):
    functions = inspect.getmembers(module, inspect.isfunction)
    return [name for name, function in functions if function.__module__.startswith(module.__name__)]


def signatures():
    """The arguments of each public function and method: name, kind and default."""
    line = xr.DataArray([0.0, 1.0], {"x": [0, 1]})
    interpolator = type(line.dwp.interpolator("x"))
    classes = {"dwp": type(line.dwp), "colors": type(line.colors), "Interpolator": interpolator}
    found = {name: getattr(nc, name) for name in nc.__all__ if inspect.isfunction(getattr(nc, name))}
    found["ProgramSolver"] = nc.ProgramSolver
    found["Interpolator.__call__"] = interpolator.__call__
    for prefix, owner in classes.items():
        found |= {
            f"{prefix}.{name}": method for name, method in inspect.getmembers(owner, inspect.isfunction)
        }
    for prefix, module in {"plots": nc.plots, "tutorial": nc.tutorial}.items():
        found |= {f"{prefix}.{name}": getattr(module, name) for name in _own_functions(module)}
    public = [name for name in found if "._" not in name or name.endswith("__call__")]
    return {name: _arguments(found[name]) for name in sorted(public)}


def _option(parameter):
    return {
        "spellings": [*parameter.opts, *parameter.secondary_opts],
        "required": parameter.required,
        "flag": getattr(parameter, "is_flag", False),
        "repeats": parameter.multiple or parameter.nargs == -1,
        "choices": [str(choice) for choice in getattr(parameter.type, "choices", [])],
        "default": parameter.default if isinstance(parameter.default, str | int | float) else None,
    }


def commands():
    """The arguments and options of each command."""
    context = click.Context(main)
    return {
        name: [_option(parameter) for parameter in main.get_command(context, name).params]
        for name in main.list_commands(context)
    }


def labels():
    """The names, flags and labels that programs select by."""
    model = nc.tutorial.exact(teff=6000, logg=4, mh=0, vmicro=2)
    colors = model.colors.synthesize()
    errors = [name for name in nc.__all__ if hasattr(nc.errors, name)]
    return {
        "names": nc.__all__,
        "status": [f"{flag.name}={flag.value}" for flag in nc.Status],
        "errors": [f"{name}({base.__name__})" for name in errors for base in getattr(nc, name).__mro__],
        "model": sorted(model.variables),
        "quantities": model.quantity.values.tolist(),
        "photometry": sorted(colors.variables),
        "bands": colors.band.values.tolist(),
        "indices": colors.color.values.tolist(),
    }


if __name__ == "__main__":
    parts = {"signatures": signatures(), "commands": commands(), "labels": labels()}
    rows = [
        f"{json.dumps(f'{part} {key}')}: {json.dumps(parts[part][key])}"
        for part in parts
        for key in parts[part]
    ]
    print("{\n" + ",\n".join(rows) + "\n}")
