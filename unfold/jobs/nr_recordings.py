"""`receive` and `transmit` on `link=nr`."""

import functools
import itertools
import json
import logging
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unfold.config.assemble import build_system, choose_device
from unfold.config.compose import Config
from unfold.config.radio import explain_silence, open_channels
from unfold.core.checks import within
from unfold.core.errors import SettingError, UnfoldError
from unfold.core.limits import check_size
from unfold.evaluation import plots
from unfold.files.access import replacing, write_bytes
from unfold.links.nr import slot_of
from unfold.receivers.turbo import TurboReceiver
from unfold.recordings.nr.receiver import ReceivedSlot, SlotReceiver, receive_slots
from unfold.recordings.payload import MOST_BYTES
from unfold.recordings.streams import Tape, nearest_ratio, resampled
from unfold.recordings.writing import write_recording
from unfold.standards.nr.slot import Slot
from unfold.standards.nr.waveform import Waveform, dft_size, least_rate

logger = logging.getLogger(__name__)
_LEVEL = 0.15  # root mean square; peaks stay inside ±1


def _slot(config: Config) -> Slot:
    with within("link"):
        slot = slot_of(config["link"])
    if slot.code.rounds > 1:
        raise SettingError(
            "link.rv", "a recording has one redundancy version; only simulations combine several"
        )
    return slot


def _check_rate(slot: Slot, rate: float) -> None:
    if rate < least_rate(slot):
        raise SettingError(
            "recording.sample_rate",
            f"{rate:.10g} cannot hold this grant, which needs {least_rate(slot):.10g}",
        )


def _lines(found: ReceivedSlot, rate: float) -> Iterator[dict[str, object]]:
    for user, (good, payload, snr_db) in enumerate(
        zip(found.crc_ok, found.payloads, found.snr_db, strict=True)
    ):
        yield {
            "start": round(found.start * rate),
            "slot": found.number,
            "user": user,
            "crc_ok": good,
            "snr_db": round(snr_db, 1),
            "carrier_offset_hz": round(found.offset_hz),
            "payload_hex": payload.hex(),
        }


def _plot(found: ReceivedSlot, slot: Slot, path: Path) -> None:
    x, y, megahertz = "Frequency from the carrier (MHz)", "Gain (dB)", slot.grid.bins * slot.spacing_hz / 1e6
    levels = 10 * (found.channel / found.channel.mean()).clamp_min(1e-6).log10()
    rows = [
        {"label": f"antenna {antenna}, layer {layer}", x: at, y: level}
        for antenna, layer in itertools.islice(np.ndindex(*levels.shape[:2]), 8)
        for at, level in zip(megahertz.tolist(), levels[antenna, layer].tolist(), strict=True)
    ]
    if figure := plots.draw(rows, x, y, f"The channel in slot {found.number}"):
        plots.save(figure, path)


def _why_not(slot: Slot, snr_db: float | None) -> str:
    if snr_db is None:
        keys = (
            "link.cell_id, link.slot, link.dmrs_symbols, link.first_prb, link.carrier_prbs and link.scs_khz"
        )
        return f"no DMRS for these keys; check {keys}, and recording.sample_rate"
    shannon = 10 * math.log10(2 ** (slot.bits_per_symbol * slot.rate) - 1)
    if snr_db < shannon + 4:
        return f"a DMRS, but too low an SNR: {snr_db:.1f} dB, where this MCS needs about {shannon + 3:.0f} dB"
    keys = "link.rnti, link.mcs, link.rv, link.prbs, link.symbols and link.carrier_hz"
    return f"a DMRS at an SNR of {snr_db:.1f} dB, but no CRC holds; check {keys}"


class _Payload:
    """The transport blocks in the order in which `transmit` fills them, with zeros for any that is lost."""

    def __init__(self, slot: Slot) -> None:
        self.slot = slot
        self.content = bytearray()
        self.last_start: float | None = None

    def add(self, found: ReceivedSlot) -> None:
        if self.last_start is not None:
            skipped = round((found.start - self.last_start) * 1e3 * self.slot.slots_per_ms) - 1
            self.content += bytes(max(0, skipped) * self.slot.users * self.slot.size // 8)
        self.last_start = found.start
        for good, payload in zip(found.crc_ok, found.payloads, strict=True):
            self.content += payload if good else bytes(len(payload))

    def save(self, output: Path, good: int) -> None:
        """Only a payload without gaps gets the output's name. `good` blocks have passed their CRC."""
        count = 8 * len(self.content) // self.slot.size
        if good == count:
            write_bytes(output, bytes(self.content))
            print(f"Saved {output}: {len(self.content)} bytes from {count} transport blocks")
            return
        write_bytes(partial := output.with_name(f"{output.name}.partial"), bytes(self.content))
        logger.warning(
            "output: %d of %d transport blocks are lost; the rest is in %s, with zeros in the gaps",
            count - good,
            count,
            partial,
        )


def receive_nr(config: Config) -> None:
    slot, channels, out = _slot(config), open_channels(config, None), Path(config["out"] or "runs/receive")
    path, rate, device = channels[0].path, channels[0].sample_rate, choose_device(config["device"])
    if not channels[0].is_complex:
        raise UnfoldError(f"{path}: holds real samples, but 5G NR needs complex ones")
    assert rate is not None
    _check_rate(slot, rate)
    size = dft_size(slot, rate) or slot.grid.fft_size
    ratio = nearest_ratio(rate, size * slot.spacing_hz)

    def receiver_of(number: int, **keys: int) -> SlotReceiver:
        own = config | {"link": config["link"] | {"slot": number, "simulated": False} | keys}
        receiver = build_system(own).receiver.to(device)
        assert isinstance(receiver, TurboReceiver)
        return SlotReceiver(_slot(own), receiver, size)

    # Release 0.3.0 gave every user RNTI 1 by default.
    shared_of = functools.partial(receiver_of, rnti=1) if config["link"]["rnti"] is None else None
    good, blocks, best = 0, 0, None
    payload = _Payload(slot) if config["output"] else None
    with replacing(out / "frames.jsonl") as lines, lines.open("w", encoding="utf-8") as text:
        for found in receive_slots(
            Tape([resampled(own.chunks(), ratio) for own in channels]), slot.number, receiver_of, shared_of
        ):
            for line in _lines(found, rate):
                text.write(json.dumps(line) + "\n")
                status = f"{'good' if line['crc_ok'] else 'CRC failed'}; SNR {line['snr_db']} dB"
                print(f"sample {line['start']}: slot {found.number}, user {line['user']}, {status}")
            if payload is not None:
                payload.add(found)
            good, blocks = good + sum(found.crc_ok), blocks + slot.users
            best = max(best or found, found, key=lambda each: (sum(each.crc_ok), max(each.snr_db)))
    if best is not None:
        _plot(best, slot, out / "channel.png")
    if not good:
        width = len(slot.grid.bins) * slot.spacing_hz
        seen = "" if best else f"; {explain_silence(config, rate, width, None)}"
        raise UnfoldError(f"{path}: {_why_not(slot, None if best is None else max(best.snr_db))}{seen}")
    print(f"Saved in {out}: frames.jsonl, channel.png ({good} of {blocks} transport blocks good)")
    if payload is not None:
        payload.save(Path(config["output"]), good)


def _slots(config: Config, content: bytes, count: int, size: int) -> Iterator[Tensor]:
    """Each slot's samples, [time, users·ports]."""
    first = _slot(config)
    room, slots = first.users * first.size // 8, {first.number: first}
    for index in range(count):
        number = (first.number + index) % (10 * first.slots_per_ms)
        slot = slots[number] = slots.get(number) or slot_of(config["link"] | {"slot": number})
        bits = np.unpackbits(
            np.frombuffer(content[index * room : (index + 1) * room].ljust(room, b"\0"), np.uint8)
        )
        grids = slot.modulate(torch.from_numpy(bits.astype(np.int8)).view(1, slot.users, -1))[0].flatten(0, 1)
        samples = Waveform(slot, size).modulate(grids).T * _LEVEL * (size / grids.shape[-1]) ** 0.5
        yield torch.view_as_complex(torch.view_as_real(samples).clamp(-1, 1).contiguous())


def transmit_nr(config: Config) -> None:
    slot, source = _slot(config), Path(config["input"])
    rate = config["recording"]["sample_rate"] or slot.grid.fft_size * slot.spacing_hz
    _check_rate(slot, rate)
    if (size := dft_size(slot, rate)) is None:
        step = 128 * slot.spacing_hz
        raise SettingError("recording.sample_rate", f"must be {step:.10g} times 1 to 128, got {rate:.10g}")
    check_size(source.stat().st_size, MOST_BYTES, f"bytes in {source}")
    content, channels = source.read_bytes(), slot.users * len(slot.precoder)
    count = max(1, math.ceil(8 * len(content) / (slot.users * slot.size)))
    samples = _slots(config, content, count, size)
    write_recording(Path(config["output"]), samples, rate, True, config["recording"]["subtype"], channels)
    blocks = f"{count * slot.users} transport blocks of {slot.size // 8} bytes"
    print(f"Saved {config['output']}: {len(content)} bytes in {blocks}, {rate:.10g} samples a second")
