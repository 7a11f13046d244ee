import pytest
import torch
from helpers import build, generator
from mimo import draw, qam
from torch._subclasses import FakeTensorMode

from unfold.core.errors import SettingError
from unfold.detectors import EPDetector, ExactDetector, KBestDetector, PICDetector
from unfold.exporting.receivers import file_format
from unfold.exporting.recording import record

KINDS = [
    PICDetector,
    ExactDetector,
    lambda points: EPDetector(points, 1),
    lambda points: KBestDetector(points, 6),
]
NR = ("experiment=nr_two_users", "link.prbs=2")


def lost(link, receiver):
    sent, observation = link.simulate(150, ebn0_db=7.0, generator=generator())
    with torch.no_grad():
        return int((receiver(observation).bits != sent.bits).unflatten(1, (2, -1)).any(2).sum())


def test_iterating_and_better_detectors_lose_fewer_blocks():
    words = (*NR, "link.antennas=2")
    link, receiver = build(*words, "receiver=mmse_pic")
    once = lost(*build(*words, "receiver=lmmse", "receiver.decoder.iterations=72"))
    counts = {"pic": lost(link, receiver)}
    for name in ("lmmse", "ep", "kbest"):
        receiver.detector = name
        counts[name] = lost(link, receiver)
    assert max(counts["ep"], counts["kbest"]) < counts["lmmse"]
    assert max(counts.values()) < 0.9 * once


def test_the_options_come_from_the_config():
    words = (*NR, "receiver=ls_lmmse")
    assert build(*words, "receiver.detector={name:kbest,k:5}")[1].detector.k == 5
    receiver = build(
        *words, "receiver.detector={name:ep,iterations:3,damping:0.5}", "receiver.learn=[damping]"
    )[1]
    assert [each().item() for each in receiver.detector.damping] == pytest.approx([0.5] * 3)
    assert all(each.requires_grad for each in receiver.detector.parameters())
    for options, key in (("kbest,k:0", "k"), ("ep,damping:0", "damping"), ("ep,k:4", "k")):
        with pytest.raises(SettingError, match=rf"receiver\.detector\.{key}:"):
            build(*words, f"receiver.detector={{name:{options}}}")


@pytest.mark.parametrize("kind", KINDS)
def test_no_value_is_read_on_the_host(kind):
    detector = kind(qam(2).float())
    _, given = draw(detector.constellation, 2, 3, 5)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        assert detector(*map(mode.from_tensor, given)).shape == given[2].shape


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_file_gives_the_same_llrs_for_another_batch(kind, suffix, tmp_path):
    if suffix == ".onnx":
        pytest.importorskip("onnxruntime")
    detector = kind(qam(2).float())
    y, h, prior = (
        each.view(5, 4, *each.shape[2:]) for each in draw(detector.constellation, 2, 3, 5, 10, 1)[1]
    )
    inputs = {"y": torch.view_as_real(y), "h": torch.view_as_real(h), "prior": prior}
    examples = {name: each[:3].clone() for name, each in inputs.items()}

    def detect(y, h, prior):
        return {"llr": detector(torch.view_as_complex(y), torch.view_as_complex(h), prior)}

    form = file_format(path := tmp_path / f"detector{suffix}")
    program, outputs = record(detect, list(examples.values()), form.rewrite)
    form.write(program, examples, outputs, path)
    torch.testing.assert_close(form.load(path)(inputs)[0], detector(y, h, prior), atol=1e-3, rtol=1e-3)
