"""Read the files in deploy/ as the systems they are written for would."""

import re
import shlex
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
SBATCH = DEPLOY / "slurm" / "nightly.sbatch"
SERVICE = DEPLOY / "systemd" / "dask-coarsen.service"
DOCKERFILE = DEPLOY / "kubernetes" / "Dockerfile"


def manifests(*names):
    texts = [(DEPLOY / "kubernetes" / f"{name}.yaml").read_text() for name in names]
    return [manifest for text in texts for manifest in yaml.safe_load_all(text)]


def client_pod():
    return manifests("cronjob")[0]["spec"]["jobTemplate"]["spec"]["template"]


def cluster_pod(role):
    return manifests("cluster")[0]["spec"][role]["spec"]


def containers(pod):
    return pod.get("initContainers", []) + pod["containers"]


def lines_after(path, prefix):
    return [shlex.split(line) for line in re.findall(rf"^\s*{prefix}(.*)", path.read_text(), re.MULTILINE)]


def slurm_commands():
    return lines_after(SBATCH, "step (?=dask-coarsen )")


def systemd_commands():
    return lines_after(SERVICE, "ExecStart=")


def kubernetes_commands():
    return [step["command"] for step in containers(client_pod()["spec"]) if "command" in step]


def expand(command, variables):
    """Fill in $NAME, ${NAME} and $(NAME)."""
    return [re.sub(r"\$[({]?(\w+)[)}]?", lambda match: variables[match[1]], word) for word in command]
