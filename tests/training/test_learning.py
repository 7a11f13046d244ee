import pytest
import torch
from helpers import SMALL, build, generator

from unfold.training import ReceiverTraining, TrainingSettings

EVERYTHING = "receiver.learn=[damping,onsager,variance,llr,feedback,prior,bp]"
DEPTH = ("receiver.turbo_iterations=3", "receiver.decoder.iterations=3")
TRAINABLE = [
    ("awgn", "bp", "receiver.turbo_iterations=1"),
    ("awgn", "bp", "receiver.decoder.weights=edge", "receiver.decoder.rule=min-sum"),
    ("ofdm_uwb", "gamp", "receiver.layers=3", "receiver.equalizer_iterations=2"),
    (
        "ofdm_uwb",
        "gamp",
        "receiver.layers=3",
        "receiver.equalizer_iterations=1",
        "receiver.warm_start=true",
        "receiver.cavity=1",
    ),
    ("ofdm_sparse", "gamp", "receiver.layers=3"),
    ("ofdm_sparse", "rbp", "receiver.layers=3"),
    ("sc_uwb", "pbigamp", "receiver.layers=4"),
    ("sc_uwb", "pbigamp", "receiver.layers=4", "receiver.warm_start=true"),
    ("sc_uwb", "ep", "receiver.layers=3"),
    ("sc_underwater", "ep", "receiver.layers=2", "receiver.warm_start=true"),
    ("sc_underwater", "mp_turbo"),
    ("ofdm_doppler", "em_kalman"),
    ("ofdm_grid", "joint"),
    ("ofdm_doppler", "em_kalman", "link.outer_code=true", "link.outer_codewords=2"),
]
pytestmark = pytest.mark.parametrize(
    "case", TRAINABLE, ids=lambda case: "-".join(case).replace("receiver.", "")
)


def system(case, *extra):
    link_name, name, *options = case
    return build(*SMALL[link_name], f"receiver={name}", *DEPTH, *options, *extra)


def test_a_learnable_receiver_at_the_papers_values_equals_the_frozen_one(case):
    link, frozen = system(case, "backend=torch")
    _, learnable = system(case, "backend=torch", "receiver.share=[]", EVERYTHING)
    assert not any(parameter.requires_grad for parameter in frozen.parameters())
    _, observation = link.simulate(4, ebn0_db=6.0, generator=generator())
    result = learnable(observation)
    assert result.llr.requires_grad
    torch.testing.assert_close(result.llr, frozen(observation).llr, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize("share", ["[]", "[layers,turbo]"])
def test_every_parameter_gets_a_finite_gradient_that_is_not_zero(case, share):
    link, receiver = (module.double() for module in system(case, f"receiver.share={share}", EVERYTHING))
    module = ReceiverTraining(link, receiver, TrainingSettings((2, 10), batch_size=6))
    module.loss(0).backward()
    sizes = {
        name: float(each.grad.abs().max()) for name, each in receiver.named_parameters() if each.requires_grad
    }
    assert not {name: size for name, size in sizes.items() if not 1e-13 < size < 1e6}


def test_activation_checkpointing_leaves_the_gradients_alone(case):
    gradients = []
    for recompute in (False, True):
        link, receiver = system(case, EVERYTHING)
        settings = TrainingSettings((2, 10), batch_size=2, activation_checkpointing=recompute)
        ReceiverTraining(link, receiver, settings).loss(0).backward()
        gradients.append([each.grad for each in receiver.parameters() if each.requires_grad])
    torch.testing.assert_close(*gradients)


def test_the_numba_path_honours_trained_weights(case):
    link, receiver = system(case, "receiver.share=[]", "receiver.early_stop=false", "backend=numba")
    _, observation = link.simulate(4, ebn0_db=6.0, generator=generator())
    untrained = receiver(observation).llr
    for parameter in receiver.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    fast = receiver(observation).llr
    receiver.backend = "torch"
    torch.testing.assert_close(fast, receiver(observation).llr, atol=0.02, rtol=0.002)
    assert (fast - untrained).abs().max() > 0.2
