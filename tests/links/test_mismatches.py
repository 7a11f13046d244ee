"""Parts that do not fit together."""

import pytest
import torch

import unfold
from unfold.channels import DopplerChannel, MeasuredChannel, SparseChannel, UnderwaterChannel
from unfold.links import OFDMLink, SingleCarrierLink, UnderwaterLink
from unfold.receivers import ReceiverSettings


def test_responses_of_one_antenna_do_not_pass_for_two():
    link = SingleCarrierLink(
        MeasuredChannel(torch.randn(9, 8) + 0j, 8), block_length=128, pilots=32, antennas=2
    )
    with pytest.raises(unfold.UnfoldError, match="antennas: is 2, but the channel has only 1"):
        link.simulate(2, 10.0)


@pytest.mark.parametrize("profile", [torch.ones(1), torch.zeros(8), torch.arange(8.0) - 1])
def test_a_profile_has_a_power_for_each_tap(profile):
    with pytest.raises(unfold.UnfoldError, match="profile"):
        DopplerChannel(8, profile=profile)


def test_a_channel_of_another_symbol_rate_is_pointed_out(caplog):
    UnderwaterLink(UnderwaterChannel(), symbol_rate=4800)
    assert "4800 symbols a second, but its channel's taps are made for 9600" in caplog.text


def test_one_settings_object_gives_each_link_its_own_prior():
    settings, links = (
        ReceiverSettings(),
        [OFDMLink(SparseChannel(taps), subcarriers=61, pilots=16, code_length=500) for taps in (8, 12)],
    )
    assert [len(settings.prior(link, "2GM-iid").power_profile()) for link in links] == [8, 12]


def test_repeated_codewords_keep_the_users_places_for_the_message():
    code, bits = (
        unfold.LDPCCode([[1, 1, 0, 1], [0, 1, 1, 1]], information=[3, 0]),
        torch.tensor([[1, 0], [0, 1]]),
    )
    assert torch.equal(code.repeated(2).encode(bits.flatten()), code.encode(bits).flatten())
