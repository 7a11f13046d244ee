import numpy as np
import own_parts
import pytest
import torch
from helpers import SMALL, SMALL_UWB, build, generator

import unfold
from unfold import Depth, UnfoldError
from unfold.training import ReceiverTraining, TrainingSettings, loss
from unfold.training.objective import _limit_gradient


def test_the_gradient_limit_scales_only_the_blocks_that_exceed_it():
    values = torch.tensor([[3.0, 4.0], [0.03, 0.04]], requires_grad=True)
    _limit_gradient(0.5, values * 1).sum().backward()  # ‖gradient·values‖ is 5 and 0.05
    torch.testing.assert_close(values.grad, torch.tensor([[0.1, 0.1], [1.0, 1.0]]))


def test_without_the_limit_the_gradient_is_the_losss_slope():
    link, receiver = (
        part.double() for part in build(*SMALL_UWB, "receiver.layers=3", "receiver.learn=[variance]")
    )
    settings = TrainingSettings((6, 10), batch_size=2, block_gradient_clip=None)
    module, losses = ReceiverTraining(link, receiver, settings), []
    learnable = module.learned()[0]
    module.loss(0).backward()
    for step in (1e-6, -2e-6):
        learnable.data += step
        losses.append(module.loss(0).detach())
    torch.testing.assert_close(learnable.grad, (losses[0] - losses[1]) / 2e-6, rtol=1e-4, atol=0)


def test_decoder_limits_hold_only_for_the_first_turbo_iterations():
    depth = ("receiver.turbo_iterations=3", "receiver.decoder.iterations=9", "receiver.turbo_tolerance=0")
    link, receiver = build(*SMALL_UWB, *depth, "receiver.decoder_limits=[2,5]")
    _, observation = link.simulate(2, -5.0, generator=generator())
    assert [int(step.decoded.decoder_iterations.max()) for step in receiver.steps(observation)] == [2, 5, 9]


def test_depth_limits_one_run_and_leaves_the_receiver_alone():
    link, receiver = build(*SMALL_UWB)
    _, observation = link.simulate(4, torch.tensor([0.0, 8, 12, 20]), generator=generator())
    before = receiver(observation).llr
    fixed = ("receiver.turbo_iterations=2", "receiver.decoder.iterations=3", "receiver.early_stop=false")
    limited = receiver(observation, depth=Depth(2, 3, early_stop=False))
    assert torch.equal(limited.llr, build(*SMALL_UWB, *fixed)[1](observation).llr)
    assert torch.equal(receiver(observation).llr, before)


@pytest.fixture(scope="module")
def two_users():
    link, receiver = build(*SMALL["nr"], "receiver=joint", "receiver.turbo_iterations=2", "receiver.layers=1")
    receiver.detector = own_parts.Scaled(link.layout.constellation, spread=0.0)
    return link, receiver, *link.simulate(6, -2.0, generator=generator())


def test_the_loss_is_that_of_train_and_has_a_gradient_on_nr(two_users):
    link, receiver, *_ = two_users
    module = ReceiverTraining(link, receiver, TrainingSettings((0, 2), batch_size=2))
    sent, observation = module.frames(0)
    value = loss(receiver, observation.samples, sent)
    assert value == module.loss(0) and torch.autograd.grad(value, receiver.detector.gain)[0] != 0


@torch.no_grad()
def test_without_bits_only_the_blocks_whose_crc_holds_count(two_users):
    _, receiver, sent, observation = two_users
    holds = receiver(observation).word_success
    assert 0 < holds.sum() < holds.numel()
    steps = receiver.steps_at(Depth(3, 10, early_stop=False, training=True), observation)
    first, second = (
        torch.nn.functional.binary_cross_entropy_with_logits(
            *(each.view(6, 2, -1)[holds] for each in (-step.decoded.llr, sent.bits.float()))
        )
        for step in steps
    )
    torch.testing.assert_close(loss(receiver, observation.samples.numpy()), (first + 2 * second) / 3)


def test_the_loss_says_what_is_wrong():
    link, receiver = build(*SMALL["awgn"])
    sent, observation = link.simulate(2, 3.0, generator=generator())
    with pytest.raises(UnfoldError, match="receiver: has nothing to train"):
        loss(receiver, observation, sent.bits)
    for bits in (sent.codeword, 1 - 2 * sent.bits):
        with pytest.raises(UnfoldError, match="bits: "):
            loss(receiver.learn("bp"), observation, bits)


def test_coded_words_are_labels_beside_an_uncoded_stream_and_a_flat_loss_is_named(caplog):
    pilots = np.zeros((2, 3, 32))
    pilots[0, 0, ::2] = pilots[1, 0, 1::2] = 1
    data = np.broadcast_to(np.arange(3)[:, None] > 0, pilots.shape)
    grid = unfold.ResourceGrid(pilots, data, [1, -1], max_delay=2)
    link = unfold.link_for(grid, [None, unfold.LDPCCode.irregular(64, 32)], antennas=2)
    receiver = unfold.receiver_for(link, turbo_iterations=1, decoder_iterations=2).learn("llr")
    sent, observation = link.simulate(8, snr_db=0.0, generator=generator())
    decoded = receiver(observation)
    holds = decoded.word_success[:, 1]
    assert 0 < holds.sum() < 8
    llr = receiver(observation, depth=Depth(early_stop=False, training=True)).llr
    entropy = torch.nn.functional.softplus(llr * (2 * decoded.bits - 1))
    torch.testing.assert_close(loss(receiver, observation), entropy[holds, 64:].mean())
    assert not caplog.records
    sent, observation = link.simulate(2, snr_db=40.0, generator=generator())
    loss(receiver, observation, sent.bits)
    assert "next to no gradient" in caplog.text
