"""Slurm against stand-in commands, Ray on a head and a worker, and file systems without locks."""

import dataclasses
import errno
import json
import os
import pickle
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import pytest
import torch
from helpers import counts

from unfold.cli.evaluate import make_jobs
from unfold.core.shipped import shipped
from unfold.files import locks
from unfold.jobs import queues
from unfold.jobs.worker import Driver, Work

SWEEP = (
    "evaluate",
    "-m",
    "link=awgn",
    "link.code_length=200",
    "ebn0_db=2",
    "seed=0,1,2",
    "stop.max_frames=64",
)
ON_SLURM = (*SWEEP, "hydra/launcher=submitit_slurm", "out=a")


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    """Gives a function that sets the jobs' states, and names those that run once the cluster is asked."""
    home = tmp_path / "slurm"
    home.mkdir()
    for name in ("sbatch", "sacct", "scancel", "srun"):
        script = Path(__file__).with_name("slurm_stand_in.py")
        (home / name).write_text(f'#!/bin/sh\nexec "{sys.executable}" -S "{script}" "{home}" {name} "$@"\n')
        (home / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{home}{os.pathsep}{os.environ['PATH']}")
    states = queues.Queue._states

    def plan(fates, runs=(), interrupt=False):
        def asking(queue):
            if interrupt:
                raise KeyboardInterrupt
            for job in queue.running.values():
                if job.job_id in runs:
                    work = pickle.loads(job.paths.submitted_pickle.read_bytes()).function
                    work.checkpoint().function()  # as after a requeue
            return states(queue)

        (home / "plan.json").write_text(json.dumps(fates))
        monkeypatch.setattr(queues.Queue, "_states", asking)
        return home

    return plan


def test_a_killed_job_is_named_alone_and_one_that_timed_out_runs_again(command, slurm):
    home = slurm({"100_0": "OUT_OF_MEMORY", "100_2": "TIMEOUT"}, runs=("100_1", "101"))
    code, output, error = command(*ON_SLURM)
    assert code == 1 and "Submitted Slurm job 100_0 to 100_2" in output and "1 of 3 jobs failed" in error
    assert "job 100_0 ended as OUT_OF_MEMORY; see " in error and "100_0_0_log.err" in error
    assert "job 100_2 ran out of time" in error and "device=cuda asks for one" in error
    assert len(counts("a/results.csv")) == 2 and not (home / "cancelled").exists()


def test_a_refused_submission_is_told_once(refused, slurm):
    slurm({"refuse": True})
    assert refused(*ON_SLURM).count("invalid partition") == 1


def test_an_interrupt_cancels_every_array_and_a_gpu_is_asked_for(command, slurm):
    home = slurm({}, interrupt=True)
    code, _, error = command(*ON_SLURM, "shards=334", "device=cuda")
    assert (
        code == 130
        and "Cancelled Slurm job 100, 101" in error
        and (home / "cancelled").read_text() == "100 101"
    )
    first, second = ((home / f"{number}.sh").read_text() for number in (100, 101))
    assert "--array=0-999%" in first and "--array=0-1%" in second and "--gpus-per-node=1" in first


def test_local_jobs_take_turns(command, monkeypatch):
    import submitit

    started = []

    def submit(executor, works):
        started.append(len(works))
        return [work() or object() for work in works]

    monkeypatch.setattr(submitit.AutoExecutor, "submit_array", submit)
    threads = f"hydra.launcher.cpus_per_task={torch.get_num_threads()}"
    assert command(*SWEEP, "hydra/launcher=submitit_local", threads)[0] == 0 and started == [1, 1, 1]


def test_a_worker_takes_its_own_shipped_weights(tmp_path):
    (job,) = make_jobs(["link=awgn", "receiver=bp_trained", "stop.max_frames=1", f"out={tmp_path}"], False)
    driver = dataclasses.replace(Driver.here(None), weights=Path("/elsewhere/checkpoints"))
    job.config["checkpoint"] = str(
        driver.weights / Path(job.config["checkpoint"]).relative_to(shipped("checkpoints"))
    )
    (work := Work(job, tmp_path / "outcome", driver))()
    assert work.outcome("none").failure is None


def test_without_flock_a_live_holder_is_waited_for_and_a_dead_one_is_not(tmp_path, monkeypatch, caplog):
    def missing(*_):
        raise OSError(errno.ENOSYS, "no flock")

    monkeypatch.setattr("fcntl.flock", missing)
    monkeypatch.setattr(locks, "_HEARTBEAT", 0.05)
    monkeypatch.setattr(locks, "_DEAD_AFTER", 1.0)
    monkeypatch.setattr(locks, "_TELL_AFTER", 0.5)
    with locks.locked(tmp_path / "a", "it"):
        marker = (tmp_path / "a.held").read_text()
    assert socket.gethostname() in marker
    (tmp_path / "a.held").write_text(marker.replace(socket.gethostname(), "dead-node"))
    order = []

    def second():
        with locks.locked(tmp_path / "a", "it"):
            order.append(2)

    with locks.locked(tmp_path / "a", "it"):
        (thread := threading.Thread(target=second)).start()
        time.sleep(1.3)
        order.append(1)
    thread.join()
    assert order == [1, 2] and "waiting for another process" in caplog.text


# The head has no core, so the first worker is at work when it dies. Its successor takes its jobs.
CLUSTER = """
import glob, subprocess, sys, time, psutil
subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
from ray.cluster_utils import Cluster
cluster, memory = Cluster(), {"object_store_memory": 80_000_000}
cluster.add_node(num_cpus=0, include_dashboard=False, **memory)
worker = cluster.add_node(num_cpus=1, **memory)
sweep = subprocess.Popen([sys.executable, "-m", "unfold", *sys.argv[1:]])
while not glob.glob("ray/points/*.json") and sweep.poll() is None:
    time.sleep(0.005)
raylet = psutil.Process(worker.all_processes["raylet"][0].process.pid)
for process in [raylet, *raylet.children(recursive=True)]:
    process.kill()
print("finished before the loss:", len(glob.glob("ray/launcher/*/*.json")), flush=True)
cluster.add_node(num_cpus=1, wait=False, **memory)
sys.exit(sweep.wait())
"""
ALONE = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def test_a_ray_cluster_survives_the_loss_of_its_worker(command):
    if not (shutil.which("unshare") and shutil.which("ip")) or subprocess.run([*ALONE, "true"]).returncode:
        pytest.skip("no network namespace can be made here")
    home = Path(tempfile.mkdtemp())  # short, because Ray keeps sockets in it
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    environment = {
        "HOME": str(home),
        "RAY_TMPDIR": str(home),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": os.urandom(16).hex(),
        "RAY_health_check_period_ms": "500",
        "RAY_worker_niceness": "0",  # at Ray's own 15, any busy process starves the workers
    }
    sweep = (*SWEEP, "stop.max_frames=60000", "stop.frame_errors=60000")
    on_ray = (
        "hydra/launcher=ray",
        "hydra.launcher.ray.init.address=auto",
        "+hydra.launcher.ray.remote.num_cpus=1",
    )
    try:
        done = subprocess.run(
            [*ALONE, sys.executable, "-c", CLUSTER, *sweep, *on_ray, "out=ray"],
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=600,  # only against a hang
        )
    finally:
        shutil.rmtree(home)
    assert done.returncode == 0 and re.search("before the loss: [012]", done.stdout), (
        done.stdout + done.stderr
    )
    assert command(*sweep, "out=here")[0] == 0 and counts("ray/results.csv") == counts("here/results.csv")
