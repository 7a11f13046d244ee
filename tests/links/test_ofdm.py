import math

import pytest
import torch
from helpers import build, dft, frame_errors, generator

from unfold import LDPCCode
from unfold.modulation import QAM


@pytest.mark.parametrize(
    ("pilots", "training", "n"), [(224, 0, 9600), (96, 0, 11136), (0, 448, 10944), (32, 1200, 11072)]
)
def test_the_code_rate_keeps_the_spectral_efficiency(pilots, training, n):
    link, _ = build(f"link.pilots={pilots}", f"link.training_bits={training}")
    assert (link.code.n, link.code.k) == (n, 2 * 1024 * link.layout.blocks)
    assert link.layout.known_bits == link.layout.blocks * (4 * pilots + training)
    assert link.snr_db(10) == pytest.approx(13.0103)


def test_samples_follow_the_model():
    link, _ = build()
    sent, observation = link.simulate(16, ebn0_db=7.0, generator=generator())
    noise = observation.samples - sent.symbols * (sent.taps.cdouble() @ dft(1024, 256).T)
    assert observation.noise_variance.tolist() == pytest.approx([10**-0.7 / 2] * 16)
    assert noise.abs().square().mean() == pytest.approx(10**-0.7 / 2, rel=0.02)
    assert sent.symbols.abs().square().mean() == pytest.approx(1, abs=0.02)
    assert sent.bits.float().mean() == pytest.approx(0.5, abs=0.01)
    pilots = link.layout.pilot_symbols()
    assert (sent.symbols[..., pilots != 0] == pilots[pilots != 0]).all() and pilots.count_nonzero() == 224


@pytest.mark.parametrize("qam", [2, 4])
def test_raw_errors_on_awgn_follow_the_q_function(qam):
    link, _ = build("link=awgn", f"link.qam={qam}")
    sent, observation = link.simulate(400, ebn0_db=3.0, generator=generator())
    llr = link.layout.from_grid(QAM(qam).demap(observation.samples, 1.0))
    expected = math.erfc(math.sqrt(0.5 * 10**0.3)) / 2
    assert ((llr < 0) != sent.codeword).float().mean() == pytest.approx(expected, rel=0.02)


def test_a_short_code_is_packed_and_counted_honestly(tmp_path):
    LDPCCode.irregular(1000, 500).to_alist(tmp_path / "h.alist")
    link, receiver = build(f"link.code_file={tmp_path / 'h.alist'}", "link.blocks=1")
    sent, observation = link.simulate(4, ebn0_db=11.0, generator=generator())
    assert sent.bits.shape == (4, 1500) and link.spectral_efficiency == 1500 / 1024
    assert frame_errors(receiver(observation), sent) == 0


def test_punctured_bits_cost_no_energy_and_are_recovered(data):
    link, receiver = build(
        "link=awgn", f"link.code_file={data / 'codes/AR4JA_4096_8192.qc'}", "receiver.decoder.iterations=60"
    )
    sent, observation = link.simulate(8, ebn0_db=1.6, generator=generator())
    assert observation.samples.shape == (8, 1, 8192) and link.spectral_efficiency == 0.5
    assert torch.equal(receiver(observation).codeword_llr < 0, sent.codeword == 1)
