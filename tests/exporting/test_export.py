import subprocess
import sys

import numpy as np
import pytest
import torch
from helpers import SMALL, build, generator

import unfold
from unfold.exporting import receivers

onnx, onnxruntime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")

WITHOUT_UNFOLD = """
import sys, torch
sys.modules["unfold"] = None
program, samples = torch.export.load("receiver.pt2").module(), torch.load("samples.pt")
torch.save([program(each)[0] for each in samples.split([1, 7])], "bits.pt")
"""
SHALLOW = ("receiver.turbo_iterations=3", "receiver.decoder.iterations=6")


def run_onnx(path, observation):
    session = onnxruntime.InferenceSession(path)
    given = {"samples": torch.view_as_real(observation.samples), "noise_variance": observation.noise_variance}
    pieces = [
        {each.name: given[each.name][part].numpy() for each in session.get_inputs()}
        for part in (slice(1), slice(1, 8), slice(8, None))
    ]
    return [
        torch.from_numpy(np.concatenate(each))
        for each in zip(*(session.run(None, piece) for piece in pieces), strict=True)
    ]


@pytest.mark.parametrize(
    ("overrides", "level"),
    [
        (SMALL["awgn"], 4),
        ((*SMALL["awgn"], "receiver.decoder.rule=min-sum", "receiver.decoder.weights=layer"), 4),
        (("experiment=nr_two_users", "link.prbs=4", "receiver=joint_trained"), 1),
        ((*SMALL["ofdm_sparse"], "receiver=gamp_universal", "receiver.turbo_iterations=7", SHALLOW[1]), 12),
        ((*SMALL["sc_uwb"], "link.antennas=2", "receiver=ep_universal", *SHALLOW), 3),
        ((*SMALL["sc_underwater"], "receiver=ep_universal", "receiver.turbo_iterations=2"), 14),
    ],
    ids=["bp", "min-sum", "joint_trained", "gamp_universal", "ep_universal", "underwater"],
)
def test_an_onnx_file_makes_the_receivers_decisions_at_the_waterfall(command, overrides, level):
    code, said, error = command("export", *overrides, "ebn0_db=20", "output=receiver.onnx")
    assert code == 0 and "output bits: int8" in said, error
    onnx.checker.check_model("receiver.onnx")
    link, receiver = build(*overrides)
    observation = link.simulate(32, level, generator=generator())[1]
    own, (bits, _, success) = receiver(observation), run_onnx("receiver.onnx", observation)
    assert own.success.any() and torch.equal(bits[own.success], own.bits[own.success])
    assert torch.equal(success, own.success)  # in a lost frame, rounding sends the iterations another way


def test_a_pt2_file_runs_where_the_package_cannot_be_imported(command):
    overrides = (
        *SMALL["sc_uwb"],
        "receiver=ep_universal",
        "receiver.turbo_iterations=1",
        "receiver.decoder.schedule=flooding",
    )
    assert command("export", *overrides, "ebn0_db=20", "output=receiver.pt2")[0] == 0
    link, receiver = build(*overrides)
    observation = link.simulate(8, 12.0, generator=generator())[1]
    torch.save(torch.view_as_real(observation.samples), "samples.pt")
    subprocess.run([sys.executable, "-c", WITHOUT_UNFOLD], check=True)
    assert torch.equal(torch.cat(torch.load("bits.pt")), receiver(observation).bits)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            (*SMALL["sc_uwb"], "receiver=known_channel", "output=a.pt2"),
            "receiver: known_channel cannot be exported: it is a genie",
        ),
        ((*SMALL["ofdm_doppler"], "output=a.onnx"), "em_kalman cannot be exported: a TrackingReceiver"),
        ((*SMALL["nr"], "link.rv=[0,2]", "output=a.onnx"), "a HARQReceiver"),
        (
            (
                *SMALL["sc_uwb"],
                "receiver=pbigamp",
                "receiver.turbo_iterations=1",
                "receiver.layers=1",
                "output=a.onnx",
            ),
            "_fft_c2r",
        ),
        (SMALL["awgn"], "output: name the file"),
        ((*SMALL["awgn"], "output=a.pt"), "output: must end in .pt2 or .onnx"),
    ],
)
def test_what_cannot_be_exported_is_refused_by_name(refused, tmp_path, arguments, message):
    assert message in refused("export", *arguments) and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("hook", "message"),
    [
        (lambda llr: llr * llr.abs().max().item(), "depend on the samples' values"),
        (lambda llr: llr + torch.randn_like(llr), "draws random numbers"),
        (lambda llr: torch.from_numpy(llr.numpy().copy()), "leaves PyTorch"),
        (lambda llr: llr * 1.5 ** len(llr), "number of frames"),
    ],
)
def test_a_receiver_that_no_program_can_follow_leaves_the_old_file(tmp_path, hook, message):
    link, receiver = build(*SMALL["awgn"], "receiver.turbo_iterations=1")
    receiver.equalizer.register_forward_hook(lambda module, given, result: (hook(result[0]), result[1]))
    (path := tmp_path / "a.onnx").write_text("old")
    with pytest.raises(unfold.UnfoldError, match=f"cannot be exported.*({message})"):
        unfold.export(receiver, path, link.simulate(8, 12.0)[1])
    assert path.read_text() == "old" and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda llr: llr * torch.nan, "NaN"), (lambda llr: llr / 0, "infinite"), (torch.neg, "contradict")],
)
def test_the_check_notices_right_bits_with_wrong_llrs(tmp_path, monkeypatch, spoil, message):
    form = receivers.file_format(tmp_path / "a.onnx")
    load = form.load

    def load_spoilt(path):
        def run(inputs):
            bits, llr, success = load(path)(inputs)
            return bits, spoil(llr), success

        return run

    monkeypatch.setattr(form, "load", load_spoilt)
    link, receiver = build(*SMALL["awgn"], "receiver.decoder.iterations=3")
    with pytest.raises(unfold.UnfoldError, match=message):
        unfold.export(receiver, tmp_path / "a.onnx", link.simulate(8, 12.0, generator=generator())[1])
    assert not list(tmp_path.iterdir())


def test_the_check_notices_a_wrong_file(tmp_path, monkeypatch):
    rules = receivers.file_format(tmp_path / "a.onnx").RULES
    monkeypatch.setitem(rules, "neg", rules["abs"])
    link, receiver = build(*SMALL["awgn"])
    with pytest.raises(unfold.UnfoldError, match="its bits differ from the receiver's"):
        unfold.export(receiver, tmp_path / "a.onnx", link.simulate(8, 6.0, generator=generator())[1])
