"""What fixed-point layered min-sum loses beside float32, at a frame error rate of 1e-3.

    .venv/bin/python scripts/fixed_point_loss.py CODE_FILE EBN0_DB [FRAMES]

Every decoder sees the same frames, at the given level and 0.2 dB above it. The crossing is interpolated between them.
"""

import math
import sys

import torch

import unfold
from unfold.core.draws import stream


def main(path: str, level: float, frames: int) -> None:
    code, batch, generator = unfold.LDPCCode.from_file(path), 4096, stream("fixed point")
    decoders = {
        bits: unfold.BPDecoder(code, 20, schedule="layered", rule="min-sum", scale=0.75, bits=bits)  # type: ignore[arg-type]
        for bits in (None, 16, 8)
    }
    lost = {bits: [0, 0] for bits in decoders}
    for _ in range(frames // batch):
        messages = torch.randint(2, (batch, code.k), generator=generator, dtype=torch.int8)
        signs, noise = 1.0 - 2 * code.encode(messages), torch.randn(batch, code.n, generator=generator)
        for index in range(2):
            mean = 4 * code.rate * 10 ** ((level + 0.2 * index) / 10)
            llr = mean * signs + math.sqrt(2 * mean) * noise
            for bits, decoder in decoders.items():
                lost[bits][index] += int((decoder.decode(llr).bits != messages).any(1).sum())
    for bits, (low, high) in lost.items():
        crossing = level + 0.2 * math.log(low / (1e-3 * (frames // batch) * batch)) / math.log(low / high)
        print(f"{bits or 'float32'}: {low} and {high} frames lost; 1e-3 at {crossing:.3f} dB")


if __name__ == "__main__":
    main(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]) if sys.argv[3:] else 400_000)
