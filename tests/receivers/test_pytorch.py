"""A receiver is an ordinary PyTorch module, whose parts can be read and replaced."""

import copy
import functools

import pytest
import torch
from helpers import SMALL, build, generator
from torch import nn
from torch.utils.data import DataLoader

import unfold
from unfold import Depth, UnfoldError

TWO_USERS = ("link=nr", "link.prbs=2", "link.users=2")
BASELINE = (*TWO_USERS, "receiver=ls_lmmse")
AWGN = ("link=awgn", "link.code_length=200")
KINDS = ("damping", "onsager", "variance", "llr", "feedback", "prior", "bp")
_built = functools.cache(build)


def system(*options, levels=(8.0, 8.0)):
    link, receiver = copy.deepcopy(_built(*options))
    return link, receiver, *link.simulate(len(levels), torch.tensor(levels), generator=generator())


def cross_entropy(decoded, sent):
    return nn.functional.softplus(decoded.llr * (2 * sent.bits - 1)).mean()


class Scaled(nn.Module):
    """A decoder that knows only the signature of a part."""

    def __init__(self, code):
        super().__init__()
        self.bp = unfold.BPDecoder(code, 10)
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, llr):
        return self.gain * self.bp(llr)


class Dense(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(1, 4), nn.LayerNorm(4), nn.GELU(), nn.Linear(4, 1))
        self.types = []

    def forward(self, llr):
        correction = self.layers(llr[..., None])[..., 0]
        self.types.append(correction.dtype)
        return llr.to(correction.dtype) + 0.01 * correction


def test_llrs_have_their_gradient_where_a_crc_holds():
    _, receiver, sent, observation = system(*TWO_USERS, levels=(2.0, 6.0))
    receiver.double().learn("llr")
    observation, gain = observation.to(torch.float64), receiver.exchanges[0].llr.raw

    def margin():
        decoded = receiver(observation, depth=Depth(1, 8, early_stop=False))
        assert decoded.word_success[1].all()
        return (decoded.llr[1] * (1 - 2 * sent.bits[1])).mean()

    (slope,) = torch.autograd.grad(before := margin(), gain)
    with torch.no_grad():
        gain += 1e-6
        assert slope > 0.1 and slope.item() == pytest.approx((margin() - before).item() / 1e-6, rel=0.01)


def test_second_derivatives_are_finite():
    _, receiver, sent, observation = system(*TWO_USERS, levels=(-2.0, 4.0, 15.0))
    learned = [each for each in receiver.learn(KINDS).parameters() if each.requires_grad]
    loss = cross_entropy(receiver(observation, depth=Depth(3, 4, early_stop=False, training=True)), sent)
    first = torch.autograd.grad(loss, learned, create_graph=True, allow_unused=True)
    size = sum(each.square().sum() for each in first if each is not None)
    second = torch.cat(
        [each.flatten() for each in torch.autograd.grad(size, learned, materialize_grads=True)]
    )
    assert second.isfinite().all() and second.any()


@pytest.mark.parametrize("options", [AWGN, BASELINE])
def test_hooks_fire_on_every_decoder(options):
    _, receiver, _, observation = system(*options)
    decoders = [each for each in receiver.modules() if isinstance(each, unfold.coding.Decoder)]
    seen = {}
    for decoder in decoders:
        decoder.register_forward_hook(lambda module, given, result: seen.update({module: (*given, result)}))
    decoded = receiver(observation, depth=Depth(1), equalized=True)
    assert set(seen) == set(decoders)
    assert torch.equal(seen[receiver.decoder][0], decoded.equalizer_llr)
    assert torch.equal(seen[receiver.decoder][1].llr, decoded.llr)


@pytest.mark.parametrize("options", [AWGN, BASELINE, (*BASELINE, "link.rv=[0,2]")])
def test_any_module_decodes(options):
    link, receiver, sent, observation = system(*options, levels=(12.0, -12.0))
    receiver.decoder = mine = Scaled(getattr(link.code, "mother", link.code))
    assert receiver.decoder is mine and receiver.learn("llr").decoder.gain.requires_grad
    decoded = receiver(observation)
    assert torch.equal(decoded.bits[0], sent.bits[0]) and decoded.success.tolist() == [True, False]
    cross_entropy(decoded, sent).backward()
    assert mine.gain.grad != 0
    other = copy.deepcopy(receiver)
    other.load_state_dict(receiver.state_dict() | {"decoder.gain": torch.zeros(())})
    assert not other(observation).success.any() and receiver(observation).success[0]


def test_an_assignment_without_effect_raises():
    _, plain, _, observation = system(*AWGN)
    link, receiver, *_ = system(*BASELINE)
    for holder, name, value, words in (
        (plain, "detector", nn.Identity(), "none to replace"),
        (plain.equalizer, "estimator", nn.Identity(), "none to assign"),
        (plain, "decoder", "bp", "expected a torch.nn.Module"),
        (plain, "decoder", unfold.BPDecoder(link.code.mother), "but a codeword has 200"),
        (plain, "feedback_mix", 1.0, "build another"),
        (plain.decoder, "rule", "min-sum", "is fixed"),
        (receiver.decoder, "iterations", 3, "belongs to its .inner"),
    ):
        with pytest.raises(UnfoldError, match=words):
            setattr(holder, name, value)
    assert plain.detector is None and plain(observation).success.all()
    plain.decoder = nn.Linear(200, 3)
    with pytest.raises(UnfoldError, match=r"posterior LLRs \[2, 200\]"):
        plain(observation)


def test_the_estimate_from_the_pilots_ignores_the_data():
    link, receiver, sent, observation = system(*BASELINE, levels=(30.0, 30.0))
    channel = receiver.estimate(observation)
    assert (channel - sent.taps).norm() < 0.3 * sent.taps.norm()
    silenced = observation.samples * torch.from_numpy((link.frame.pilots != 0).any(0))
    torch.testing.assert_close(receiver.estimate(observation.replace(samples=silenced)), channel)
    with pytest.raises(UnfoldError, match="no separate estimate"):
        system(*AWGN)[1].estimate(observation)


def test_the_equalizers_outputs_follow_frames_that_leave_early():
    _, receiver, sent, observation = system(*TWO_USERS, levels=(-2.0, 30.0))
    decoded = receiver(observation, depth=Depth(2), equalized=True)
    assert decoded.turbo_iterations.tolist() == [2, 1] and receiver(observation).symbols is None
    assert ((decoded.equalizer_llr < 0) != sent.codeword)[1].float().mean() < 0.01
    layout = receiver.equalizer.layout
    errors = (decoded.symbols - layout.data_part(sent.symbols))[1][layout.data.flatten(1)]
    assert errors.abs().square().mean() < 0.05


def test_only_a_users_part_runs_under_autocast():
    _, receiver, _, observation = system(*BASELINE)
    receiver.decoder = Dense()
    exact = receiver(observation, depth=Depth(1), equalized=True)
    with torch.autocast("cpu", torch.bfloat16):
        reduced = receiver(observation, depth=Depth(1), equalized=True)
    assert receiver.decoder.types == [torch.float32, torch.bfloat16] and reduced.llr.dtype == torch.float32
    assert torch.equal(reduced.equalizer_llr, exact.equalizer_llr)


@pytest.mark.parametrize("options", [AWGN, BASELINE, (*SMALL["sc_uwb"], "receiver=fd_dfe")])
@pytest.mark.parametrize("keeps_the_axis", [False, True])
def test_records_collate(options, keeps_the_axis):
    _, _, sent, observation = system(*options, levels=(1.0, 2.0, 3.0))
    places = [slice(index, index + 1) if keeps_the_axis else index for index in range(3)]
    (batch,) = DataLoader([(sent.select(at), observation.select(at)) for at in places], batch_size=3)
    for collated, whole in zip(batch, (sent, observation), strict=True):
        torch.testing.assert_close(vars(collated.to("cpu", non_blocking=True)), vars(whole), rtol=0, atol=0)


@pytest.mark.parametrize("options", [AWGN, BASELINE])
def test_a_fixed_depth_compiles_to_one_graph(options):
    _, receiver, _, observation = system(*options)
    receiver.backend = "torch"
    depth = Depth(2, 1, early_stop=False)
    torch.compiler.reset()
    with torch.no_grad(), torch.autocast("cpu", torch.bfloat16):
        compiled = torch.compile(receiver, fullgraph=True, backend="eager")(observation, depth=depth)
        torch.testing.assert_close(compiled.llr, receiver(observation, depth=depth).llr, atol=0.1, rtol=0.02)


def test_a_compiled_receiver_stops_early():
    _, receiver, _, observation = system(*TWO_USERS, levels=(0.0, 12.0))
    with torch.no_grad():
        assert torch.equal(torch.compile(receiver)(observation).llr, receiver(observation).llr)


def test_a_users_decoder_is_exported_and_drawn(tmp_path):
    pytest.importorskip("onnxruntime")
    link, receiver, _, observation = system(*AWGN, levels=(14.0, 14.0))
    receiver.decoder = Dense()
    assert unfold.export(receiver, tmp_path / "own.onnx", observation).decoded == 8
    assert len(unfold.pictures.exit_chart(link, receiver, 3.0, frames=4).axes[0].lines) == 3


@pytest.mark.parametrize("name", ["ofdm_grid", "ofdm_uwb", "sc_uwb", "ofdm_doppler"])
@torch.no_grad()
def test_a_receivers_precision_is_not_its_links_nor_another_receivers(name):
    link, first, _, observation = system(*SMALL[name], "receiver.turbo_iterations=1")
    second = unfold.receiver_for(link, name="known_channel")
    assert first.double()(observation.to(torch.float64)).llr.dtype == torch.float64
    assert torch.float64 not in {each.dtype for each in (*link.buffers(), *second.buffers())}
