"""What every receiver promises, on a small version of each of its links."""

import copy
import functools

import pytest
import torch
from helpers import PAIRS, SMALL, build, frame_errors, generator

from unfold import Observation, UnfoldError
from unfold.config import catalog

pytestmark = pytest.mark.parametrize(("link_name", "name"), PAIRS)


@functools.cache
def _system(link_name, name, *options):
    tall = ("link.precoded_symbols=8", "link.blocks=6") if name == "sparselift" else ()
    return build(*SMALL[link_name], f"receiver={name}", *tall, *options)


def system(link_name, name, *options, dtype=torch.float32):
    return [module.to(dtype) for module in copy.deepcopy(_system(link_name, name, *options))]


def run(receiver, sent, observation):
    return receiver(observation, sent) if receiver.genie else receiver(observation)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shapes_types_and_decoding(link_name, name, dtype):
    link, receiver = system(link_name, name, dtype=dtype)
    sent, observation = link.simulate(8, ebn0_db=30.0, generator=generator())
    decoded = run(receiver, sent, observation)
    assert decoded.bits.shape == decoded.llr.shape == sent.bits.shape and decoded.llr.dtype == dtype
    assert decoded.codeword_llr.shape == sent.codeword.shape and decoded.success.shape == (8,)
    if sent.taps is not None:
        assert (decoded.taps.shape, decoded.taps.dtype) == (sent.taps.shape, dtype.to_complex())
    assert frame_errors(decoded, sent) <= 2


def test_a_frame_does_not_depend_on_its_batch(link_name, name):
    link, receiver = system(link_name, name, "receiver.turbo_iterations=3", dtype=torch.float64)
    sent, observation = link.simulate(5, ebn0_db=torch.linspace(0, 16, 5), generator=generator())
    together = run(receiver, sent, observation)
    for index in (0, 2, 4):
        window = slice(index, index + 1)
        alone = run(receiver, sent.select(window), observation.select(window))
        torch.testing.assert_close(alone.llr, together.llr[window], atol=1e-4, rtol=1e-4)
        assert alone.turbo_iterations == together.turbo_iterations[index]


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_finite_from_minus_20_to_100_db_and_on_silence(link_name, name, backend):
    link, receiver = system(link_name, name, "receiver.turbo_iterations=3", "receiver.early_stop=false")
    receiver.backend = backend
    levels = torch.tensor([-20.0, 0, 20, 40, 60, 80, 100, 10, 100])
    sent, observation = link.simulate(9, ebn0_db=levels, generator=generator())
    observation.samples[-2:] = 0
    decoded = run(receiver, sent, observation)
    assert decoded.llr.isfinite().all() and (decoded.taps is None or decoded.taps.isfinite().all())


def test_noise_is_no_success(link_name, name):
    link, receiver = system(link_name, name)
    sent, observation = link.simulate(12, ebn0_db=torch.linspace(-5, 25, 12), generator=generator())
    noise = torch.randn_like(observation.samples)
    noise[::2] *= observation.noise_variance.sqrt()[::2].view(-1, *[1] * (noise.ndim - 1))
    assert not run(receiver, sent, Observation(noise, observation.noise_variance)).success.any()


def test_only_a_genie_uses_the_truth(link_name, name):
    link, receiver = system(link_name, name, "receiver.turbo_iterations=2")
    sent, observation = link.simulate(2, ebn0_db=8.0, generator=generator())
    assert receiver.genie == ("(a bound)" in catalog.summary(catalog.options("receiver")[name]))
    if receiver.genie:
        with pytest.raises(UnfoldError, match="genie"):
            receiver(observation)
    else:
        assert torch.equal(receiver(observation).llr, receiver(observation, sent).llr)


def test_gradcheck(link_name, name):
    depth = ("receiver.turbo_iterations=2", "receiver.early_stop=false", "receiver.decoder.iterations=2")
    link, receiver = system(link_name, name, *depth, dtype=torch.float64)
    sent, observation = link.simulate(1, ebn0_db=5.0, generator=generator())

    def soft_bits(samples):
        return run(receiver, sent, observation.replace(samples=samples)).llr

    assert torch.autograd.gradcheck(soft_bits, observation.samples.requires_grad_(), eps=1e-7, fast_mode=True)
