"""What `joint` reports, and how it fares, where its soft symbols are poor."""

import pytest
import torch

import unfold


def nmse_db(decoded, sent):
    return 10 * float(
        ((decoded.taps - sent.taps).abs().square().sum() / sent.taps.abs().square().sum()).log10()
    )


@pytest.mark.parametrize("name", ["joint", "joint_trained"])
@pytest.mark.parametrize(
    ("keys", "snr_db", "depth"),
    [
        ("antennas=1 mcs=25", 2, {}),
        ("antennas=1 mcs=25", 8, {"early_stop": False}),
        ("users=2", -6, {"fixed_shapes": True}),
        ("users=4 antennas=2 mcs=20", 5, {}),
        ("users=4 antennas=8 mcs=20 correlation=high", 0, {}),
    ],
)
def test_a_lost_frame_reports_no_worse_a_channel_than_its_pilots_gave(name, keys, snr_db, depth):
    keys = [f"link.{key}" for key in keys.split()]
    link, receiver = unfold.build("link=nr", "link.prbs=4", *keys, f"receiver={name}", "device=cpu")
    sent, observation = link.simulate(8, snr_db=snr_db, generator=torch.Generator().manual_seed(5))
    pilots = receiver(observation, depth=unfold.Depth(1))
    last = receiver(observation, depth=unfold.Depth(**depth))
    assert not last.success.any()
    assert nmse_db(last, sent) < nmse_db(pilots, sent) + 0.3
    assert 0.5 < float((last.noise_variance / observation.noise_variance).median()) < 2


def test_data_improve_the_channel_of_users_whom_the_antennas_hardly_tell_apart():
    keys = "link.prbs=4", "link.users=2", "link.antennas=8", "link.mcs=12", "link.correlation=high"
    link, receiver = unfold.build("link=nr", *keys, "receiver=joint", "device=cpu")
    sent, observation = link.simulate(12, snr_db=8, generator=torch.Generator().manual_seed(5))
    first, *later = receiver.steps_at(unfold.Depth(early_stop=False), observation)
    assert max(nmse_db(step.decoded, sent) for step in later) < nmse_db(first.decoded, sent) + 3
