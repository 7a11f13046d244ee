import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
import torch
from helpers import SMALL, build, generator
from kernel_cases import CASES, compare

import unfold
from unfold import BPDecoder, LDPCCode, use_backend
from unfold.channels.underwater import RaySampler
from unfold.coding import BPLayer
from unfold.kernels.cpu import fft, simd

COUNT_COMPILATIONS = """
import torch, unfold
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    word = unfold.LDPCCode([[1, 1, 0], [0, 1, 1]]).encode(torch.ones(40, 1))
assert word.all()
print(len(recorder.buffer))
"""


def compilations(before="", **environment):
    result = subprocess.run(
        [sys.executable, "-c", before + COUNT_COMPILATIONS],
        env=os.environ | environment,
        check=True,
        capture_output=True,
    )
    return int(result.stdout)


def test_a_second_run_compiles_nothing_even_if_another_numba_shares_the_cache(tmp_path):
    assert compilations(NUMBA_CACHE_DIR=str(tmp_path)) > 0
    assert compilations("import numba; numba.__version__ += '.1'", NUMBA_CACHE_DIR=str(tmp_path)) > 0
    assert compilations(NUMBA_CACHE_DIR=str(tmp_path)) == 0


@pytest.mark.skipif(
    numba.version_info.short < (0, 62), reason="this Numba cannot be kept from its other cache folders"
)
def test_an_unwritable_cache_only_costs_time(tmp_path):
    (tmp_path / "file").touch()
    assert (
        compilations(
            NUMBA_CACHE_DIR=str(tmp_path / "file/cache"),
            NUMBA_CACHE_LOCATOR_CLASSES="UserProvidedCacheLocator",
        )
        > 0
    )


def test_vector_exp_and_log():
    @numba.njit
    def apply(x, powers, logs):
        for start in range(0, len(x), simd.LANES):
            simd.store(powers, start, simd.exp(simd.load(x, start)))
            simd.store(logs, start, simd.log(simd.load(powers, start)))

    x = np.linspace(-79, 80, 16_000, dtype=np.float32)
    apply(x, powers := np.empty_like(x), logs := np.empty_like(x))
    np.testing.assert_allclose(powers, np.exp(x.astype(float)), rtol=4e-7)
    np.testing.assert_allclose(logs, np.log(powers.astype(float)), rtol=3e-7, atol=1e-7)


@pytest.mark.parametrize("size", [32, 64, 2048])
def test_fft_equals_numpys(size):
    run = numba.njit(
        lambda work, table, inverse: fft.transform(work, np.int64(0), len(work) // 4, table, inverse)
    )
    x = np.random.default_rng(0).normal(size=(2, size))
    for inverse, expected in (
        (False, np.fft.fft(x[0] + 1j * x[1])),
        (True, size * np.fft.ifft(x[0] + 1j * x[1])),
    ):
        work = np.concatenate([*x, *x]).astype(np.float32)
        real, imaginary = work[run(work, fft.twiddles(size), inverse) :][: 2 * size].reshape(2, size)
        np.testing.assert_allclose(real + 1j * imaginary, expected, atol=2e-6 * size**0.5)


def test_ray_sampler_kernel_equals_pytorch():
    sampler, symbols = (
        RaySampler(torch.tensor([0.0, 9.3]).double(), -0.04, 12, 700, 0.25),
        torch.randn(3, 712, dtype=torch.complex64),
    )
    with use_backend("torch"):
        expected = sampler(symbols)
    torch.testing.assert_close(sampler(symbols), expected)


@pytest.mark.parametrize("link_name", SMALL)
def test_two_threads_decode_like_one(link_name):
    link, receiver = build(*SMALL[link_name], "receiver.turbo_iterations=2")
    _, observation = link.simulate(70, ebn0_db=8.0, generator=generator())
    before, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(receiver(observation).llr)
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, atol=0.05, rtol=0.01)


def test_threads_may_share_a_decoder():
    decoder, llr = BPDecoder(LDPCCode.irregular(300, 150)), 2 + 2 * torch.randn(8, 100, 300)
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(decoder, llr))), decoder(llr))


def test_the_doctor_checks_and_times_every_kernel_and_gives_advice(command, monkeypatch):
    code, output, _ = command("doctor", "device=cpu")
    assert code == 0 and output.count("times as fast") > 16 and f"torch {torch.__version__}" in output
    monkeypatch.setitem(sys.modules, "torchaudio", None)
    monkeypatch.setattr("unfold.jobs.diagnosis.kernel_findings", lambda _: [])
    code, output, _ = command("doctor", "device=cpu")
    assert code == 1 and "install the build that matches torch" in output


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"sum_product", "min_sum"}))
def test_a_kernel_matches_pytorch_on_its_awkward_case(name):
    assert compare(name, "numba")


def test_no_kernel_stands_in_for_a_hooked_or_subclassed_layer():
    class Silent(BPLayer):
        def forward(self, state, graph):
            return state

    decoder = unfold.BPDecoder(unfold.LDPCCode([[1, 1]]), 3, rule="min-sum", early_stop=False)
    llr = torch.tensor([[3.0, -1.0]])
    calls = []
    with decoder.layers[0].register_forward_hook(lambda *_: calls.append(1)):
        assert decoder(llr).tolist() == [[2, 2]] and len(calls) == 3
    decoder.layers[0].__class__ = Silent
    assert torch.equal(decoder(llr), llr)


UNTOUCHED = """
import os, random, sys, threading
import numba, numpy, torch
torch.set_num_threads(2)
numba.set_num_threads(3)
torch.set_num_threads(2)
def state():
    generators = random.getstate(), numpy.random.get_state()[1].tolist(), torch.get_rng_state().tolist()
    return dict(os.environ), threading.active_count(), torch.get_num_threads(), numba.get_num_threads(), generators
before = state()
import unfold
unfold.BPDecoder(unfold.LDPCCode([[1, 1]]))(torch.ones(256, 2))
assert state() == before
"""
FIRST = "import os; before = dict(os.environ); import unfold; assert dict(os.environ) == before"


@pytest.mark.parametrize("program", [FIRST, UNTOUCHED], ids=["import", "decode"])
def test_the_process_is_left_as_it_was(program):
    environment = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    subprocess.run([sys.executable, "-c", program], env=environment | {"NUMBA_NUM_THREADS": "3"}, check=True)
