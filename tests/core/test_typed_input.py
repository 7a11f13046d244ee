"""Ranges as people type them, and arrays as they have them."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SMALL, build, generator
from hypothesis import given
from hypothesis import strategies as st

import unfold
from unfold.config.compose import compose
from unfold.config.overrides import expand
from unfold.core.precision import full_precision
from unfold.core.ranges import typed_range
from unfold.modulation import QAM


@given(st.integers(-300, 300), st.integers(-40, 40).filter(bool), st.integers(1, 30))
def test_a_decimal_range_is_a_range_of_whole_hundredths(start, step, count):
    a, s, b = (value / 100 for value in (start, step, start + count * step))
    wanted = [(start + index * step) / 100 for index in range(count + 1)]
    assert (
        typed_range("x", f"{a}:{s}:{b}") == wanted and typed_range("x", f"range({a}, {b},{s})") == wanted[:-1]
    )


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("1:5", [1, 2, 3, 4, 5]),
        ("-1:0.5:0", [-1, -0.5, 0]),
        ("range(0,3,1)", [0, 1, 2]),
        ("[0:2,10]", [0, 1, 2, 10]),
        ("[1 2.5]", [1, 2.5]),
    ],
)
def test_levels_mean_the_same_in_a_file_and_on_the_command_line(tmp_path, text, levels):
    (tmp_path / "a.yaml").write_text(f"ebn0_db: {text}  # levels\nseed: 010\nout: ~/a")
    own = compose([f"experiment={tmp_path / 'a.yaml'}"])
    assert own["ebn0_db"] == compose([f"ebn0_db={text}"])["ebn0_db"] == levels
    assert own["seed"] == 10 and own["out"] == str(Path.home() / "a")


def test_a_sweep_leaves_out_its_end_and_a_step_in_the_wrong_place_is_refused(refused):
    assert expand(["ebn0_db=range(0,0.4,0.1)"]) == [[f"ebn0_db=0.{digit}"] for digit in range(4)]
    assert expand(["link.pilots=96:64:224"]) == [[f"link.pilots={count}"] for count in (96, 160, 224)]
    assert "start:step:stop" in refused("evaluate", "ebn0_db=0:3:0.5")


CODE, NR, TRELLIS = (
    unfold.LDPCCode.irregular(48, 24),
    unfold.NRCode(40, 100),
    unfold.ConvolutionalCode(9, [5, 7]),
)


@pytest.mark.parametrize(
    ("code", "decoder"),
    [(CODE, unfold.BPDecoder(CODE)), (NR, NR.decoder()), (TRELLIS, unfold.coding.BCJRDecoder(TRELLIS))],
)
def test_decoders_take_numpy_and_any_number_of_frames(code, decoder):
    bits = np.random.default_rng(0).integers(2, size=(2, 3, code.k))[:, ::-1]
    llr = 4.0 - 8 * code.encode(bits).numpy()
    for index in (..., 0, (0, 1)):
        decoded = decoder.decode(llr[index])
        assert np.array_equal(decoded.bits, bits[index]) and decoded.success.shape == bits[index].shape[:-1]
    assert np.array_equal(decoder(llr.astype(">f4")) < 0, llr < 0)


@pytest.mark.parametrize("name", ["awgn", "ofdm_uwb", "sc_uwb", "sc_underwater", "ofdm_doppler"])
def test_receivers_take_numpy_samples_and_another_precision(name):
    link, receiver = build(*SMALL[name])
    sent, observation = link.simulate(2, np.array([25.0, 26.0]), generator=generator())
    own = unfold.Observation(observation.samples.numpy().astype(complex), observation.noise_variance.numpy())
    assert torch.equal(receiver(own).llr, receiver(observation).llr)
    double = observation.to(torch.float64)
    assert torch.equal(double.samples, own.samples) and torch.equal(sent.to(torch.float64).bits, sent.bits)
    assert torch.equal(receiver.double()(double).bits, sent.bits)


def test_a_constellation_takes_numpy():
    bits = np.random.default_rng(0).integers(2, size=(4, 9))
    assert np.array_equal(QAM(16).demap(QAM(16).map(bits).numpy(), 0.1) < 0, bits)


def test_full_precision_covers_convolutions_and_leaves_inherited_settings_free():
    backends = torch.backends
    settings = backends.cuda.matmul, backends.mkldnn.matmul, backends.mkldnn.conv, backends.cudnn.conv
    for each in settings[:3]:
        each.fp32_precision = "none"
    before = [each.fp32_precision for each in settings]
    backends.fp32_precision = "tf32"
    try:
        with full_precision():
            assert {each.fp32_precision for each in settings} == {"ieee"}
        assert {each.fp32_precision for each in settings} == {"tf32"}
    finally:
        backends.fp32_precision = "none"
    assert [each.fp32_precision for each in settings] == before
