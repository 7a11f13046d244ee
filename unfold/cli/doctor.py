"""`unfold doctor`: what to paste into a bug report."""

from argparse import Namespace
from typing import Annotated, Any

import yaml
from pydantic import Field

from unfold.config.assemble import choose_device
from unfold.config.overrides import split
from unfold.core.checks import Integer, checked
from unfold.core.errors import SettingError, UnfoldError
from unfold.core.unused import warn_unused
from unfold.jobs import diagnosis
from unfold.kernels.dispatch import has_triton, is_interpreting


def _check_kernels(device: str) -> list[str]:
    place = choose_device(device)
    faults = []
    print(
        f"\nKernels on {place}"
        + (", in Triton's interpreter" if is_interpreting() else " (a first run compiles them)")
    )
    for found in diagnosis.kernel_findings(place):
        verdict = found.fault or "matches PyTorch"
        verdict += "" if found.gap is None else f" ({found.gap:.0e})"
        speed = f", {found.speed_up:.1f} times as fast" if found.speed_up else ""
        print(f"  {found.kernel:<31} {found.backend:<7} {verdict}{speed}", flush=True)
        if found.fault:
            advice = "PyTorch does its work" if found.backend == "triton" else "set backend=torch"
            faults.append(f"{found.kernel} is faulty: {advice}, and please report this output")
    return faults


def _compile_kernels(architectures: list[int]) -> list[str]:
    if is_interpreting() or not has_triton():
        raise SettingError("compile_for", "needs Triton, without TRITON_INTERPRET")
    faults = []
    print("\nKernels compiled ahead of time")
    for name, architecture, registers, spilled in diagnosis.compiled_kernels(architectures):
        print(
            f"  {name:<22} sm_{architecture}  {registers:>3} registers, {spilled} bytes spilled", flush=True
        )
        faults += [f"{name} spills on sm_{architecture}, which only makes it slower"] * bool(spilled)
    return faults


@checked
def doctor(
    device: str = "auto", compile_for: list[Annotated[Integer, Field(ge=70, le=130)]] | None = None
) -> None:
    if compile_for and device != "auto":
        warn_unused("device", "compile_for runs no kernel")
    print(", ".join(diagnosis.versions()), *diagnosis.devices(), sep="\n")
    faults = [
        *diagnosis.installation_faults(),
        *(_compile_kernels(compile_for) if compile_for else _check_kernels(device)),
    ]
    print("", *(faults or ["No fault found."]), sep="\n")
    if faults:
        raise UnfoldError(f"{len(faults)} fault{'s' * (len(faults) > 1)} found; see above")


def _value(text: str) -> Any:
    try:
        return yaml.safe_load(text)
    except yaml.YAMLError:
        return text


def run(options: Namespace) -> None:
    doctor(**{key: _value(value) for key, value in map(split, options.overrides)})
