"""Small files in the layouts of the uwa-channels library and of Watermark."""

import h5py
import numpy as np
import scipy.io

RATES = {"fs_delay": 4000.0, "fs_time": 40.0, "fc": 9000.0}


def moving_taps(times=60, hydrophones=2, delays=40, seed=0):
    """[delay, receiver, time]: four paths, each with a Doppler shift of its own."""
    random, taps = np.random.default_rng(seed), np.zeros((delays, hydrophones, times), complex)
    for delay in (1, 7, 8, 30):
        turns = random.uniform(-2, 2, (hydrophones, 1)) * np.arange(times) / RATES["fs_time"]
        taps[delay] = random.uniform(0.5, 1, (hydrophones, 1)) * np.exp(
            2j * np.pi * (turns + random.random())
        )
    return taps


def wandering_phase(hydrophones=2, samples=6000):
    time = np.arange(samples) / RATES["fs_delay"]
    return 2 * np.pi * (4 * time + np.sin(3 * time + np.arange(hydrophones)[:, None]))


def save_uwa(path, taps, hdf5=True, **more):
    if not hdf5:
        scipy.io.savemat(path, {"h_hat": taps, "params": RATES, "version": 1.0, **more})
        return path
    with h5py.File(path, "w", userblock_size=512) as file:
        file["h_hat"] = np.ascontiguousarray(taps.T).view([("real", "<f8"), ("imag", "<f8")])
        for name, value in (
            {f"params/{key}": rate for key, rate in RATES.items()} | {"version": 1.0} | more
        ).items():
            file[name] = np.atleast_2d(value).T
    return path


def save_watermark(path, taps, speed=0.0):
    scipy.io.savemat(
        path,
        {"h": taps.T, "fs_t": RATES["fs_time"], "fs_tau": RATES["fs_delay"], "fc": RATES["fc"], "V0": speed},
    )
    return path
