"""Whole receivers and links."""

import time
from functools import partial
from typing import Any

import torch

import unfold
from benchmarks.decoding import fastest_sionna, noisy_llrs
from benchmarks.timing import race, system
from unfold.evaluation.monte_carlo import FrameSource, default_batch_size
from unfold.evaluation.tally import score
from unfold.training import ReceiverTraining, TrainingSettings


def frame_errors(receiver: Any, sent: Any, observation: Any) -> int:
    return int((score(receiver, sent, observation).bit_errors[:, -1] > 0).sum())


def compare(device: torch.device, frames: int, ebn0_db: float, link_name: str, *names: str) -> None:
    """Two receivers on the same frames. They take turns on batches of the size that `unfold evaluate` uses."""
    systems = [unfold.build(f"device={device}", f"link={link_name}", f"receiver={name}") for name in names]
    link = systems[0][0]
    source, size = FrameSource(link, link.snr_db(ebn0_db), seed=0), default_batch_size(link)
    seconds, errors = [0.0, 0.0], [0, 0]
    for _, receiver in systems:
        frame_errors(receiver, *source.take(0, 2))
    for start in range(0, frames, size):
        batch = source.take(start, min(size, frames - start))
        for index, (_, receiver) in enumerate(systems):
            began = time.perf_counter()
            errors[index] += frame_errors(receiver, *batch)
            seconds[index] += time.perf_counter() - began
    print(
        f"{link_name} at {ebn0_db} dB, {frames} frames: {names[0]} {frames / seconds[0]:.0f} frames/s "
        f"({errors[0]} errors), {names[1]} {frames / seconds[1]:.0f} ({errors[1]}): "
        f"{seconds[0] / seconds[1]:.2f} times"
    )


def gamp(device: torch.device) -> None:
    """The whole gamp receiver on ofdm_uwb at 10 dB, against its PyTorch path and Sionna's decoder alone."""
    link, receiver, sent, observation = system(device, 256, 10.0, "link=ofdm_uwb")
    _, plain = unfold.build(f"device={device}", "link=ofdm_uwb", "backend=torch")
    code, llr = noisy_llrs(link.code.n, device)
    theirs, size, _ = fastest_sionna(code, llr)
    fast, slow, other = race(
        3, partial(receiver, observation), partial(plain, observation), partial(theirs, -llr[:size])
    )
    print(f"default backend {256 / fast:.0f} frames/s, torch {256 / slow:.0f}: {slow / fast:.1f} times")
    print(
        f"Sionna's decoder alone, n = {code.n}: {size / other:.0f} frames/s: {256 / fast * other / size:.1f} times"
    )
    print(f"one frame takes {race(15, partial(receiver, observation.select(slice(1))))[0] * 1e3:.1f} ms")
    _, _, sent, observation = system(device, 128, 8.5, "link=ofdm_uwb")
    errors = [frame_errors(each, sent, observation) for each in (receiver, plain)]
    print(f"frame errors in 128 frames at 8.5 dB: {errors[0]} and {errors[1]}")


def single_carrier(device: torch.device) -> None:
    """sc_uwb: PBiGAMP's time per symbol as block and channel grow, and ep's time against pbigamp's."""
    fixed = (
        "link=sc_uwb",
        "receiver.turbo_iterations=1",
        "receiver.early_stop=false",
        "receiver.prior=2GM-EM",
    )
    longer = ("link.block_length=4096", "link.taps=512", "link.pilots=512", "link.bandwidth_mhz=512")
    systems = system(device, 256, 8.0, *fixed), system(device, 32, 8.0, *fixed, *longer)
    short, long = (t / (256 * 512) * 1e9 for t in race(7, *(partial(s[1], s[3]) for s in systems)))
    print(f"{short:.0f} ns a symbol at 512 and 64 taps, {long:.0f} at 4096 and 512: {long / short:.2f} times")
    compare(device, 8192, 7.0, "sc_uwb", "pbigamp", "ep")


def new_frames(link: Any, ebn0_db: float, frames: int) -> Any:
    return FrameSource(link, link.snr_db(ebn0_db), seed=0).take(0, frames)[1]


def links(device: torch.device) -> None:
    """Each fading link with its paper's receiver: simulating against decoding."""
    points = {
        "ofdm_uwb": 10.0,
        "ofdm_sparse": 15.2,
        "sc_uwb": 8.0,
        "sc_underwater": 9.0,
        "ofdm_doppler": 10.0,
    }
    for name, ebn0_db in points.items():
        link, receiver = unfold.build(f"device={device}", f"link={name}")
        frames = default_batch_size(link)
        make = partial(new_frames, link, ebn0_db, frames)
        making, decoding = race(3, make, partial(receiver, make()))
        print(
            f"{name} at {ebn0_db} dB: simulating {making / frames * 1e3:.2f} ms a frame, decoding "
            f"{decoding / frames * 1e3:.2f} ms; {frames / (making + decoding):.0f} frames/s in all"
        )


def trained(device: torch.device) -> None:
    """The trained receivers against the papers', near a frame error rate of 1e-2."""
    compare(device, 8192, 9.1, "ofdm_uwb", "gamp", "gamp_trained")
    compare(device, 8192, 7.25, "sc_uwb", "pbigamp", "ep_trained")


def compiling(device: torch.device) -> None:
    """A training step of gamp_trained on four frames, with compile=false and compile=true."""
    settings, steps = TrainingSettings((8.0, 10.0), batch_size=4), []

    def step(module: ReceiverTraining) -> None:
        with torch.enable_grad():
            module.loss(0).backward()

    for flag in ("false", "true"):
        link, receiver = unfold.build(f"device={device}", "receiver=gamp_trained", f"compile={flag}")
        receiver.learn(["damping", "onsager", "variance", "llr", "feedback"])
        steps.append(partial(step, ReceiverTraining(link, receiver, settings)))
    began = time.perf_counter()
    steps[1]()
    first, (eager, compiled) = time.perf_counter() - began, race(7, *steps)
    print(
        f"{eager:.2f} s eager, {compiled:.2f} s compiled: {eager / compiled:.2f} times; {first:.0f} s to compile"
    )
