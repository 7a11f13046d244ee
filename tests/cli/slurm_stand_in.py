"""sbatch, sacct, scancel and srun for a cluster that runs nothing. The test decides each job's fate in `plan.json`."""

import json
import re
import shutil
import sys
from pathlib import Path


def serve(home, name):
    plan = json.loads((home / "plan.json").read_text())
    if name == "sbatch":
        if plan.get("refuse"):
            sys.exit("sbatch: error: invalid partition specified: nowhere")
        number = 100 + len(list(home.glob("*.sh")))
        shutil.copy(sys.argv[3], home / f"{number}.sh")
        print(f"Submitted batch job {number}")
    elif name == "sacct":
        print("JobID|State|NodeList")
        for script in home.glob("*.sh"):
            last = re.search(r"--array=0-(\d+)", script.read_text())
            for job in (
                [f"{script.stem}_{index}" for index in range(int(last[1]) + 1)] if last else [script.stem]
            ):
                print(f"{job}|{plan.get(job, plan.get('others', 'RUNNING'))}|node")
    elif name == "scancel":
        (home / "cancelled").write_text(" ".join(sys.argv[3:]))


if __name__ == "__main__":
    serve(Path(sys.argv[1]), sys.argv[2])
